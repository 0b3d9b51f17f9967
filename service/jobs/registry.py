"""What users can do with jobs: submit, watch, cancel, extend and delete them.

Each change is made in the store first, and the replica that holds the job follows. A `caller` is the name of the key
that asks, and finds no other owner's job.
"""

import asyncio
import secrets
from collections import Counter
from contextlib import suppress
from functools import partial

import psutil

from service import offload
from service.errors import ApiError, invalid, too_busy
from service.jobs import checkpoints, extension
from service.jobs.feeds import Feed, Feeds, poll_pause
from service.jobs.housekeeping import expire, repeat, spawn
from service.jobs.intake import Intake
from service.jobs.keyring import Keyring
from service.jobs.live import tables_of
from service.jobs.replica import Replica
from service.jobs.trials import Arrivals, trial_seconds
from service.metrics import Metrics
from service.settings import Settings
from service.storage import datasets, jobs
from service.storage.rows import PRIORITIES, Checkpoint, Idempotency, JobRow, may_see
from service.storage.store import Connection, Store, StoreUnavailable
from workers.engines.base import Engine
from workers.stats.stop import Stop

# A job whose replica has died is cancelled once its lease has run out.
CANCEL_SECONDS = 30


class Jobs:
    """The life cycle of jobs, as the routes see it."""

    def __init__(self, settings: Settings, store: Store, engine: Engine, metrics: Metrics) -> None:
        self.settings, self.store, self.metrics = settings, store, metrics
        self.feeds, self.keyring = Feeds(store), Keyring(store)
        self.replica = Replica(store, engine, self.feeds, self.keyring, settings, metrics)
        self._engine, self._intake, self._arrivals = engine, Intake(settings.limits), Arrivals()
        self._chores: set[asyncio.Task[None]] = set()
        store.on_error = metrics.store_errors.inc

    async def start(self) -> None:
        await self.replica.start()
        spawn(self._chores, repeat(self.feeds.refresh, poll_pause))
        if days := self.settings.retention_days:
            pause = min(max(days * 86_400 / 10, 0.1), 600)
            spawn(self._chores, repeat(partial(expire, self.store, days), lambda _: pause))

    def stop_running(self) -> None:
        """Hand the jobs over, and let go of streams and waiting requests."""
        self.replica.hand_over()
        self.feeds.close()

    async def close(self) -> None:
        self.stop_running()
        for chore in self._chores:
            chore.cancel()
        await asyncio.gather(self.replica.hand_over(), self._engine.close())

    @property
    def trouble(self) -> str | None:
        """Why no job can be accepted, if none can."""
        return self.store.trouble

    def notice(self, owner: str, job_id: str = "") -> str | None:
        """Why the owner's jobs, or this one of them, cannot go on, if they cannot."""
        if (live := self.replica.live.get(job_id)) and live.run.waiting:
            return f"{live.run.waiting} The job waits for it."
        if owner in self.keyring.exhausted:
            return "Its key has used its CPU seconds for today. It goes on at 00:00 UTC, or when the limit is raised."
        status = self._engine.status()
        return self.trouble if status.workers else status.trouble

    async def measure(self) -> None:
        """Bring the gauges that describe the store up to date."""
        with suppress(StoreUnavailable):
            counts, size = await self.store.read(_measure, self.replica.fresher)
            self.metrics.queued.set(counts["queued"])
            self.metrics.running.set(counts["running"])
            self.metrics.store_bytes.set(size)

    async def submit(self, body: bytes, caller: str, idempotency_key: str | None) -> tuple[Feed, bytes]:
        """The job and its spec."""
        parsed = await self._intake.parse(body)
        request = Idempotency(idempotency_key, parsed.fingerprint) if idempotency_key else None
        if request and (earlier := await self.store.read(jobs.repeated, "jobs", caller, request)):
            return await self.feed(earlier, caller), await self.spec(earlier)
        self.check_memory()
        alone = self._arrivals.alone(caller) and parsed.priority != "low"
        accepted = await self._intake.accept(parsed, await self.columns(parsed.dataset, caller, "/dataset"))
        priority, trial = PRIORITIES.index(parsed.priority), trial_seconds(accepted.stop, alone)
        new = jobs.NewJob(secrets.token_hex(8), accepted.kind, parsed.label, priority, trial, *accepted.stored)
        job = await self.store.write(jobs.add, new, accepted.parts, caller, request, self.settings.max_queue)
        if job.id != new.id:  # A repeat of this request got there first.
            return await self.feed(job.id, caller), await self.spec(job.id)
        self.metrics.submitted.labels(job.kind).inc()
        feed = self.feeds.open(job, jobs.NEW_REVISION)
        stored = checkpoints.Stored(job, accepted.spec, accepted.source, Checkpoint())
        await self.replica.welcome(job.id, partial(checkpoints.afresh, stored, accepted.problem, accepted.stop))
        return feed, accepted.spec

    async def get(self, job_id: str, caller: str) -> JobRow:
        live = self.replica.live.get(job_id)
        if live and not self.store.shared and may_see(caller, live.job.owner):
            return live.job
        job = await self.store.read(jobs.find, job_id, caller)
        live = self.replica.live.get(job_id)
        return live.job if live and not job.ended else job

    async def spec(self, job_id: str) -> bytes:
        """Of a job that the caller is known to see."""
        live = self.replica.live.get(job_id)
        return live.spec if live else await self.store.read(jobs.spec, job_id)

    async def feed(self, job_id: str, caller: str) -> Feed:
        job = await self.get(job_id, caller)
        live = self.replica.live.get(job_id)
        return live.feed if live and live.job is job else await self.feeds.watch(job)

    async def history(self, job: JobRow) -> bytes:
        live = self.replica.live.get(job.id)
        return live.feed.history.stored() if live else await self.store.read(jobs.history, job.id)

    async def table_names(self, job: JobRow) -> list[str]:
        """Those of the tables that the job's method makes."""
        if self._is_stored(job):
            return await self.store.read(jobs.table_names, job.id)
        return sorted(await self._present_tables(job))

    async def table(self, job: JobRow, name: str) -> bytes | None:
        if self._is_stored(job):
            return await self.store.read(jobs.table, job.id, name)
        return (await self._present_tables(job)).get(name)

    async def cancel(self, feed: Feed) -> JobRow:
        """If the store cannot note the request, the job goes on."""
        if not feed.job.ended:
            await self.store.write(jobs.cancel, "id", feed.job.id)
            await self.replica.round()
            with suppress(StoreUnavailable):
                await self.feeds.refresh()
        job = await feed.wait_for_end(CANCEL_SECONDS)
        # If this service is stopping, another replica ends the job in a moment.
        for _ in range(5 if self.store.shared else 0):
            if not job.ended:
                await asyncio.sleep(0.1)
                job = await self.store.read(jobs.find, job.id, job.owner)
        return job

    async def extend(self, job_id: str, caller: str, body: bytes) -> Feed:
        job = await self.get(job_id, caller)
        stop = await offload.apart(len(body), extension.parse, body, self.settings.limits)
        if not extension.can_go_on(job):
            raise extension.conflict(job)
        return await self._reopen(job, stop)

    async def retry(self, job_id: str, caller: str) -> Feed:
        job = await self.get(job_id, caller)
        if job.status != "failed":
            raise ApiError(409, f"Only a job that has failed can be tried again; this is {job.status}.")
        if not extension.can_go_on(job):
            raise extension.conflict(job)
        return await self._reopen(job, None)

    async def delete(self, job_id: str, caller: str) -> None:
        await self.store.write(jobs.delete, job_id, caller)
        await self.after_deleting(job_id)

    async def after_deleting(self, deleted_id: str) -> None:
        """Stop the job, or the points of the sweep, end their streams, and leave no copy in the store's files."""
        for live in tuple(self.replica.live.values()):
            if deleted_id in (live.job.id, live.job.sweep):
                self.replica.drop(live)
        with suppress(StoreUnavailable):
            await self.feeds.refresh()
        await self.store.erase_deleted()

    async def columns(self, dataset: str | None, caller: str, pointer: str) -> bytes | None:
        """The columns of the table that a job names, if it names one."""
        if dataset is None:
            return None
        if (columns := await self.store.read(datasets.columns, dataset, caller)) is None:
            raise invalid((pointer, f"There is no dataset '{dataset}'. Upload it to /v1/datasets first."))
        return columns

    def check_memory(self) -> None:
        if self.replica.live and psutil.Process().memory_info().rss > self.settings.max_service_mib << 20:
            raise too_busy("Unfinished jobs fill the service's memory. Try again shortly.")

    def check_stored(self, ended: list[JobRow]) -> None:
        if any(job.id in self.replica.live for job in ended) and not self.store.shared:
            raise StoreUnavailable("The job's end is not yet stored. Check the space left for the data directory.")

    async def _reopen(self, job: JobRow, stop: Stop | None) -> Feed:
        self.check_stored([job])
        self.check_memory()
        ended, alone = await self.store.read(extension.read, [job]), self._arrivals.alone(job.owner)
        found, parts, refusal = await offload.apart(
            len(ended[0][2]), extension.reopenings, ended, stop, self.settings.limits, alone
        )
        if refusal:
            raise refusal
        await self.store.write(jobs.reopen, found, parts, self.settings.max_queue)
        await self.replica.welcome(job.id)
        return await self.feed(job.id, job.owner)

    def _is_stored(self, job: JobRow) -> bool:
        return job.ended and job.id not in self.replica.live

    async def _present_tables(self, job: JobRow) -> dict[str, bytes]:
        """A job that waits, or runs elsewhere, has them in its checkpoint."""
        if live := self.replica.live.get(job.id):
            return await tables_of(live.run.fold, job.id)
        stored = await self.store.read(checkpoints.read, job.id)
        if not stored.past.state:
            return {}
        return await tables_of((await checkpoints.restore(stored, self._intake)).fold, job.id)


def _measure(db: Connection, fresher: dict[str, JobRow]) -> tuple[Counter[str], int]:
    return jobs.census(db, "status IN ('queued', 'running')", [], fresher), db.size_bytes()
