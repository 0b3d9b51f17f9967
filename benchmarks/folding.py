"""The chunks a second that one service can fold, and the workers that this would feed.

The service folds on one core, so its CPU time for a chunk (sending, decoding, merging, reporting and
checkpoints) gives its ceiling. Both times are measured on a young job. The last column is worked out from them, for
the blocks of chunks that an old job would send to a pool of 500 workers.

Arguments name the examples to run; by default one of each kind.
"""

import json
import sys
import time
from collections.abc import Iterator

import psutil

from benchmarks.harness import Json, Service, print_table, warm_service
from service.jobs.scheduler import LONGEST_BLOCK_SECONDS, RETURN_SECONDS
from workers.core.blocks import largest_block
from workers.examples import example_files

SECONDS = 3
POOL = 500
OLD_PLACE = 2**14


def measure(service: Service, jobs: dict[str, Json]) -> Iterator[list[object]]:
    def spent(job: Json) -> tuple[float, float, float]:
        own = sum(psutil.Process(service.process.pid).cpu_times()[:2])
        return own, service.metric("reweigh_chunks_folded_total"), service.get(job)["result"]["cpu_seconds"]

    for name, spec in jobs.items():
        job = service.submit({**spec, "stop": {"seconds": 600}})
        next(service.events(job))
        time.sleep(1)  # Past the small chunks with which a job starts.
        before = spent(job)
        time.sleep(SECONDS)
        own, chunks, workers = (late - early for late, early in zip(spent(job), before, strict=True))
        service.http.delete(f"/v1/jobs/{job['id']}")
        if chunks and own:
            block = largest_block(OLD_PLACE, int(min(RETURN_SECONDS * POOL, LONGEST_BLOCK_SECONDS) * chunks / workers))
            times = [1000 * workers / chunks, 1000 * own / chunks]
            yield [name, *times, round(chunks / own), round(workers / own), block, round(block * workers / own)]
        else:
            yield [name, f"over {1000 * SECONDS}", "", "", "", "", ""]


if __name__ == "__main__":
    examples = {name: json.loads(path.read_bytes()) for name, path in example_files().items()}
    firsts = {examples[name]["kind"]: name for name in sorted(examples, key=len, reverse=True)}
    chosen = {name: examples[name] for name in sys.argv[1:] or sorted(firsts.values())}
    headings = ["Example", "Worker ms a chunk", "Service ms a chunk", "Chunks/s", "Workers fed", "Block", "In blocks"]
    with warm_service(2, []) as warm:
        print_table(headings, measure(warm, chosen))
