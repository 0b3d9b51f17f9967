"""Random kills and damaged files over jobs of every kind. No job may be lost, and no bit of a result may change.

The seed fixes the choice and order of the blows. Where each one lands in a job is left to the machine's timing.
"""

import argparse
import json
import math
import random
import sqlite3
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from itertools import cycle
from pathlib import Path

import psutil

from benchmarks.harness import Json, Service, eventually, print_table
from workers.engines.version import sampler_version
from workers.examples import example_files

UNFINISHED_JOBS = 4
JOB_SECONDS = 0.6


def bits(job: Json) -> Json:
    if job["status"] != "succeeded":
        raise RuntimeError(f"A job was lost: {job}")
    return {name: job["result"][name] for name in ("samples", "estimates", "diagnostics", "stop_reason")}


def references(service: Service, rng: random.Random) -> list[tuple[Json, Json]]:
    """One example of each kind, cut to a number of samples, with its undisturbed result."""
    examples = [json.loads(path.read_bytes()) for path in example_files().values()]
    rng.shuffle(examples)
    found = []
    for example in {example["kind"]: example for example in examples}.values():
        job = {**example, "seed": rng.randrange(2**32)}
        samples = service.run({**job, "stop": {"seconds": JOB_SECONDS}})["result"]["samples"]
        job["stop"] = {"samples": max(samples, 1), "seconds": 600}
        found.append((job, bits(service.run(job))))
    return found


def damaged(content: bytes, rng: random.Random) -> bytes:
    place = rng.randrange(len(content) or 1)
    flipped = content[:place] + bytes(byte ^ 1 << rng.randrange(8) for byte in content[place : place + 1])
    return rng.choice([b"", content[:place], flipped + content[place + 1 :], bytes(len(content))])


class Soak:
    """Keeps some jobs unfinished on a service, strikes at it, and checks each job as it ends."""

    def __init__(self, directory: Path, kept: Path, rng: random.Random) -> None:
        self.directory, self.rng, self.cache = directory, rng, kept / "kernels"
        self._references = kept / f"references-{sampler_version()}.json"
        self.blows: Counter[str] = Counter()
        self.unfinished: list[tuple[Json, Json]] = []
        self.finished: list[Json] = []
        self.service = self._start()

    def run(self, blows: int, seconds: float) -> None:
        deadline, rng = time.monotonic() + seconds, random.Random(self.rng.random())
        if not self._references.exists():
            self._references.write_text(json.dumps(references(self.service, rng)))
        self.rng.shuffle(known := json.loads(self._references.read_text()))
        jobs = cycle(known)
        while self.blows.total() < blows and time.monotonic() < deadline:
            self._collect()
            while len(self.unfinished) < UNFINISHED_JOBS:
                job, expected = next(jobs)
                self.unfinished.append((self.service.submit(job), expected))
            self._let_run()
            # At most twice between restarts: a chunk that loses three workers is meant to fail its job.
            for _ in range(self.rng.randrange(3)):
                self._kill_worker()
                self._let_run()
            self._stop_service()
            for damage in self.rng.choices(
                [self._damage_checkpoint, self._damage_kernel, self._damage_log], [3, 2, 1], k=6
            ):
                damage()
            self.service = self._start()
        self._collect(wait=True)
        if changed := [job["id"] for job in self.finished if self.service.get(job) != job]:
            raise RuntimeError(f"Jobs changed after their end: {changed}")

    def _start(self) -> Service:
        return Service(self.directory, {"NUMBA_CACHE_DIR": str(self.cache)}, spare_workers=0)

    def _collect(self, wait: bool = False) -> None:
        for submitted, expected in tuple(self.unfinished):
            job = self.service.wait(submitted) if wait else self.service.get(submitted)
            if job["status"] not in ("queued", "running"):
                if bits(job) != expected:
                    raise RuntimeError(f"A job's bits changed from {expected}: {job}")
                self.unfinished.remove((submitted, expected))
                self.finished.append(job)

    def _let_run(self) -> None:
        def folded() -> float:
            return self.service.metric("reweigh_chunks_folded_total")

        def all_ended() -> bool:
            return all(self.service.get(job)["finished_at"] for job, _ in self.unfinished)

        before = folded()
        eventually(lambda: folded() > before or all_ended(), 600)
        time.sleep(self.rng.uniform(0, 2.5 * JOB_SECONDS))

    def _kill_worker(self) -> None:
        self.blows["SIGKILL to a worker"] += 1
        eventually(self.service.workers)[0].kill()

    def _stop_service(self) -> None:
        gently, workers = self.rng.random() < 0.25, self.service.workers()
        self.blows["SIGTERM to the service" if gently else "SIGKILL to the service"] += 1
        if not gently:
            self.service.process.kill()
        self.service.stop()
        eventually(lambda: not any(map(_alive, workers)))

    def _damage_checkpoint(self) -> None:
        column, rng = self.rng.choice(["history", "state"]), random.Random(self.rng.random())
        with closing(sqlite3.connect(self.service.data_dir / "reweigh.sqlite3")) as db, db:
            query = f"SELECT id, {column} FROM checkpoints JOIN jobs USING (id) WHERE finished_at IS NULL"
            if rows := db.execute(query).fetchall():
                job, content = rng.choice(rows)
                db.execute(f"UPDATE checkpoints SET {column} = ? WHERE id = ?", (damaged(content, rng), job))
                self.blows[f"Damage to a checkpoint's {column}"] += 1

    def _damage_kernel(self) -> None:
        rng = random.Random(self.rng.random())
        if files := sorted(self.cache.glob("*.nbc")):
            file = rng.choice(files)
            file.write_bytes(damaged(file.read_bytes(), rng))
            self.blows["Damage to a compiled kernel"] += 1

    def _damage_log(self) -> None:
        """As a write that was cut short leaves it."""
        with open(self.service.data_dir / "reweigh.sqlite3-wal", "ab") as file:
            file.write(self.rng.randbytes(self.rng.randrange(1, 10_000)))
        self.blows["A torn end on SQLite's log"] += 1


def _alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blows", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=math.inf, help="Strike no more after this long.")
    parser.add_argument("--keep", type=Path, help="A folder that keeps kernels and undisturbed results between runs.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        soak = Soak(Path(directory), options.keep or Path(directory), random.Random(options.seed))
        try:
            soak.run(options.blows, options.seconds)
        finally:
            soak.service.stop()
    print_table(["Blow", "Times"], sorted(soak.blows.items()))
    kinds = len({job["kind"] for job in soak.finished})
    print(f"All {len(soak.finished)} jobs, of {kinds} kinds, ended with their undisturbed bits.")


if __name__ == "__main__":
    main()
