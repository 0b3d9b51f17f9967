"""The life cycle of jobs in the test's own process: a real store, and an engine that the test steps by hand."""

import asyncio
import json
from contextlib import asynccontextmanager, closing

from service.jobs.registry import Jobs
from service.jobs.sweeps import Sweeps
from service.metrics import Metrics
from service.settings import Settings
from service.storage.opening import open_store
from service.storage.rows import EVERYONE
from tests.service.fake_engine import SteppedEngine

INTEGRAL = {"kind": "integral", "variables": {"x": "normal(0, 1)"}, "integrand": "cos(x)", "method": "plain", "seed": 5}


class Replica:
    def __init__(self, jobs, engine):
        self.jobs, self.sweeps, self.engine, self.store = jobs, Sweeps(jobs), engine, jobs.store
        self.live = jobs.replica.live

    async def submit(self, job, caller=EVERYONE, key=None):
        feed, _ = await self.jobs.submit(json.dumps(job).encode(), caller, key)
        return feed.job.id

    async def get(self, job_id):
        return json.loads((await self.jobs.get(job_id, EVERYONE)).json(await self.jobs.spec(job_id)))

    async def cancel(self, job_id):
        return await self.jobs.cancel(await self.jobs.feed(job_id, EVERYONE))

    async def extend(self, job_id, stop):
        await self.jobs.extend(job_id, EVERYONE, json.dumps({"stop": stop}).encode())

    async def settle(self):
        """Wait until every job that should run is loaded, and every one that should not is stored."""
        replica = self.jobs.replica
        while True:
            await replica.round()
            if not (busy := [*replica._loading.values(), *replica._leaving]):
                return
            await asyncio.wait(busy)

    async def finish(self, job_id):
        while not (job := await self.get(job_id))["finished_at"]:
            await self.settle()
            while self.engine.step():
                pass
        await self.settle()
        return job


@asynccontextmanager
async def running(settings, workers=1, **more):
    engine, settings = SteppedEngine(workers), Settings(**settings, **more)
    with closing(open_store(settings)) as store:
        jobs = Jobs(settings, store, engine, Metrics(engine))
        await jobs.start()
        try:
            yield Replica(jobs, engine)
        finally:
            await jobs.close()
