"""The chunks a second that one service can fold, and the workers that this would feed.

The service folds on one core, so its CPU time for a chunk (sending, decoding, merging, reporting and
checkpoints) gives its ceiling. Both times are measured on a young job. The last column is worked out from them, for
an old job on a pool of 500 workers: its chunks go out in blocks, or if it runs in rounds they have grown to the
length that the cost model gives them.

Arguments name the examples to run; by default all of them.
"""

import json
import sqlite3
import sys
import time
from contextlib import closing

import psutil

from benchmarks.harness import Json, Service, eventually, print_table, warm_service
from service.jobs.checkpoints import unpack
from service.jobs.scheduler import LONGEST_BLOCK_SECONDS, RETURN_SECONDS
from service.storage.sqlite import FILE_NAME
from workers.core import cost
from workers.core.blocks import largest_block
from workers.examples import example_files
from workers.kinds import parse_job
from workers.limits import Limits

SECONDS, FEWEST_CHUNKS = 2, 8
POOL = 500
OLD_PLACE = 2**14


def runs_in_rounds(service: Service, job: Json) -> bool:
    with closing(sqlite3.connect(service.data_dir / FILE_NAME)) as db:
        state = unpack(db.execute("SELECT state FROM checkpoints WHERE id = ?", (job["id"],)).fetchone()[0])
    return state.phase.length(parse_job(job["spec"]).problem(Limits()).variant(state.variant).model) is not None


def measure(service: Service, spec: Json) -> list[object]:
    def spent() -> tuple[float, float, float]:
        chunks, workers = service.metric("reweigh_chunks_folded_total"), service.get(job)["result"]["cpu_seconds"]
        return sum(psutil.Process(service.process.pid).cpu_times()[:2]), chunks, workers

    job = service.submit({**spec, "stop": {"seconds": 600}})
    next(event for event in service.events(job) if not event["data"]["stage"])
    tuned = spent()[2]
    eventually(lambda: spent()[2] > tuned + 1)  # Past the small chunks with which a job starts.
    before = after = spent()
    while after[1] < before[1] + FEWEST_CHUNKS:
        time.sleep(SECONDS)
        after = spent()
    own, chunks, workers = (late - early for late, early in zip(after, before, strict=True))
    if runs_in_rounds(service, job):
        way, growth = "rounds", round(cost.round_chunks(OLD_PLACE) * cost.FULL_CHUNK / 1e9 * chunks / workers)
    else:
        seconds = min(RETURN_SECONDS * POOL, LONGEST_BLOCK_SECONDS)
        way, growth = "blocks", largest_block(OLD_PLACE, int(seconds * chunks / workers))
    service.http.delete(f"/v1/jobs/{job['id']}")
    fed = workers / own
    return [1000 * workers / chunks, 1000 * own / chunks, round(fed), f"{growth}-fold {way}", round(growth * fed)]


if __name__ == "__main__":
    examples = {name: json.loads(path.read_bytes()) for name, path in example_files().items()}
    headings = ["Example", "Worker ms a chunk", "Service ms a chunk", "Workers fed", "When old", "Workers fed then"]
    with warm_service(2, []) as warm:
        print_table(headings, ([name, *measure(warm, examples[name])] for name in sys.argv[1:] or examples))
