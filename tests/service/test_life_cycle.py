"""The life of jobs in one process, with a real store and chunks that end in any order."""

import asyncio
import gc
import json
import tempfile
import weakref
from collections import Counter
from contextlib import asynccontextmanager, suppress
from functools import cache
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from service.errors import ApiError
from service.jobs.housekeeping import checkpoint_all
from service.jobs.registry import Jobs
from service.metrics import Metrics
from service.settings import Settings
from service.storage.database import Database
from service.storage.store import Store
from tests.service.fake_engine import SteppedEngine
from tests.support import run_job

INTEGRAL = {"kind": "integral", "variables": {"x": "normal(0, 1)"}, "integrand": "cos(x)", "seed": 5}
# One endless phase, and a pilot followed by another phase.
JOBS = [{**INTEGRAL, "method": method, "stop": {"samples": 200_000}} for method in ("plain", "adaptive")]


@asynccontextmanager
async def running(directory, workers):
    engine, database = SteppedEngine(workers), Database(Path(directory))
    jobs = Jobs(Settings(), Store(database), engine, Metrics(engine))
    await jobs.start()
    try:
        yield jobs, engine
    finally:
        await jobs.close()
        database.close()


async def finish(jobs, engine, job_id):
    feed = await jobs.feed(job_id)
    while engine.step():
        pass
    return await feed.wait_for_end(60)


@cache
def undisturbed(which):
    return run_job(JOBS[which]).model_dump(mode="json")["estimates"]


ACTIONS = st.sampled_from(["step"] * 6 + ["cut_off", "cancel", "extend", "checkpoint"])
SPELLS = st.lists(
    st.tuples(st.integers(1, 4), st.lists(st.tuples(ACTIONS, st.integers(0, 3)), max_size=12)), max_size=3
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1), SPELLS)
def test_no_order_of_events_changes_a_job_s_bits(which, spells):
    """Each spell is the life of one service, with its own number of workers."""
    extension = json.dumps({"stop": JOBS[which]["stop"]}).encode()

    async def live(directory):
        async with running(directory, 1) as (jobs, _):
            job_id = (await jobs.submit(json.dumps(JOBS[which]).encode(), None)).job.id
        for workers, actions in spells:
            async with running(directory, workers) as (jobs, engine):
                await jobs.feed(job_id)
                for action, number in actions:
                    if action == "cancel":
                        assert (await jobs.cancel(job_id)).ended
                        assert not engine.admitted
                    elif action == "extend":
                        with suppress(ApiError):
                            await jobs.extend(job_id, extension)
                    elif action == "checkpoint":
                        await checkpoint_all(jobs.live)
                    else:
                        engine.step(number, None if action == "step" else action)
        async with running(directory, 2) as (jobs, engine):
            if (await finish(jobs, engine, job_id)).status == "cancelled":
                await jobs.extend(job_id, extension)
            job = await finish(jobs, engine, job_id)
            sequences = [sequence for sequence, _ in (await jobs.feed(job_id)).history.results]
            assert sequences == sorted(set(sequences))
            assert (jobs.live, engine.admitted) == ({}, set())
            return json.loads(job.json())

    with tempfile.TemporaryDirectory() as directory:
        job = asyncio.run(live(directory))
    assert (job["status"], job["result"]["estimates"]) == ("succeeded", undisturbed(which))


def test_a_new_job_goes_first_and_a_stream_of_new_jobs_starves_no_old_one(tmp_path, monkeypatch):
    monkeypatch.setattr("service.jobs.run.Run.chunk_seconds", property(lambda _: 0.05, lambda *_: None), raising=False)

    def job(label, samples):
        return json.dumps({**JOBS[0], "label": label, "stop": {"samples": samples}}).encode()

    async def live():
        async with running(tmp_path, 1) as (jobs, engine):
            await jobs.submit(job("old", 10**12), None)
            for _ in range(20):
                engine.step()
            await jobs.submit(job("rival", 10**12), None)
            assert [engine.step()["label"] for _ in range(5)] == ["old"] + ["rival"] * 4
            assert min(Counter(engine.step()["label"] for _ in range(12)).values()) >= 4
            served = Counter()
            for _ in range(80):
                if len(engine.admitted) < 4:
                    await jobs.submit(job("short", 10), None)
                served[engine.step()["label"]] += 1
            assert served["short"] > served["old"] > 0

    asyncio.run(live())


def test_an_ended_job_is_freed_without_the_collector(tmp_path):
    async def live():
        async with running(tmp_path, 1) as (jobs, engine):
            job_id = (await jobs.submit(json.dumps(JOBS[0]).encode(), None)).job.id
            fold = weakref.ref(jobs.live[job_id].run.fold)
            await finish(jobs, engine, job_id)
            assert fold() is None

    gc.disable()
    try:
        asyncio.run(live())
    finally:
        gc.enable()


def test_a_job_outlives_its_table(tmp_path):
    async def live():
        async with running(tmp_path, 1) as (jobs, _):
            await jobs.store.add_dataset("t", b"{}", b'{"y": [1.0, 2.0]}')
            spec = {**JOBS[0], "integrand": "x + sum(y)", "dataset": "t"}
            job_id = (await jobs.submit(json.dumps(spec).encode(), None)).job.id
            await jobs.store.delete_dataset("t")
        async with running(tmp_path, 1) as (jobs, engine):
            return json.loads((await finish(jobs, engine, job_id)).json())

    job = asyncio.run(live())
    estimate = job["result"]["estimates"]["integral"]
    assert abs(estimate["value"] - 3) < 4 * estimate["std_error"] < 0.01
    assert (job["spec"]["dataset"], job["spec"].get("data")) == ("t", None)
