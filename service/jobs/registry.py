"""The life cycle of jobs: submit, resume, extend, cancel and delete."""

import asyncio
import logging
import secrets
from collections.abc import Coroutine
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import psutil

from service.errors import ApiError, invalid, too_busy
from service.jobs import intake
from service.jobs.history import History
from service.jobs.housekeeping import CHECKPOINT_SECONDS, checkpoint_all, checkpoint_for_ever, expire_for_ever
from service.jobs.live import Feed, LiveJob, unpack
from service.jobs.run import internal_error
from service.jobs.scheduler import Scheduler
from service.metrics import Metrics
from service.settings import Settings
from service.storage.database import StoreUnavailable
from service.storage.store import Checkpoint, JobRow, Store, timestamp
from workers.core.fold import Fold
from workers.engines.base import Engine, Recipe
from workers.engines.version import sampler_version
from workers.kinds.base import JobSpec

log = logging.getLogger(__name__)

LAST_CHECKPOINTS_SECONDS = 1.5


class Jobs:
    def __init__(self, settings: Settings, store: Store, engine: Engine, metrics: Metrics) -> None:
        self.store = store
        self.live: dict[str, LiveJob] = {}
        """The jobs that have not ended, and those whose end is not yet stored."""
        self._settings, self._limits, self._metrics = settings, settings.limits, metrics
        self._scheduler = Scheduler(engine)
        self._arriving = 0
        self._stopping = False
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._chores: set[asyncio.Task[None]] = set()
        self._endings: set[asyncio.Task[None]] = set()
        metrics.queued.set_function(lambda: sum(live.job.status == "queued" for live in self.live.values()))
        metrics.running.set_function(lambda: sum(live.job.status == "running" for live in self.live.values()))

    async def start(self) -> None:
        sampler_version()  # Read now, since an upgrade may replace the files under a running service.
        await self._scheduler.engine.start(self._scheduler.dispatch)
        _spawn(self._chores, self._resume_all(await self.store.unfinished()))
        _spawn(self._chores, checkpoint_for_ever(self.live))
        if days := self._settings.retention_days:
            _spawn(self._chores, expire_for_ever(self.store, days, self.live, self._lock))

    def stop_running(self) -> None:
        """Let go of workers, streams and waiting requests. The jobs go on at the next start."""
        self._stopping = True
        for live in self.live.values():
            live.run.halt()
            live.closed = True
            live.notify()

    async def close(self) -> None:
        self.stop_running()
        for chore in self._chores:
            chore.cancel()
        await self._scheduler.engine.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(LAST_CHECKPOINTS_SECONDS):
                await checkpoint_all(self.live)
                await asyncio.gather(*self._endings)

    @property
    def notice(self) -> str | None:
        """Why no job can go on, if none can."""
        status = self._scheduler.engine.status()
        return None if status.workers else status.trouble

    async def submit(self, body: bytes, idempotency_key: str | None) -> Feed:
        spec = await asyncio.to_thread(intake.parse, body, self._limits)
        fingerprint = await asyncio.to_thread(intake.fingerprint, spec) if idempotency_key else None
        async with self._lock(f"key {idempotency_key}") if idempotency_key else nullcontext():
            if idempotency_key and (earlier := await self.store.by_idempotency_key(idempotency_key)):
                if earlier[1] != fingerprint:
                    raise invalid(("", f"This Idempotency-Key was used for a different job, {earlier[0]}."))
                return await self.feed(earlier[0])
            self._check_room()
            self._arriving += 1
            try:
                return await self._create(spec, idempotency_key, fingerprint)
            finally:
                self._arriving -= 1

    async def get(self, job_id: str) -> JobRow:
        live = self.live.get(job_id)
        job = live.job if live else await self.store.job(job_id)
        if job is None:
            raise ApiError(404, f"There is no job '{job_id}'.")
        return job

    async def feed(self, job_id: str) -> Feed:
        """The job to watch. One that was left unfinished by an earlier process is taken up first."""
        if live := self.live.get(job_id):
            return live
        async with self._lock(job_id):
            job = await self.get(job_id)
            if live := self.live.get(job_id):
                return live
            if not job.ended:
                try:
                    return self._launch(job, *await self._restore(job))
                except StoreUnavailable:
                    raise
                except ApiError as error:
                    job = replace(job, status="failed", finished_at=timestamp(), error=error.json())
                    await self.store.save(job)
            return Feed(job, History(await self.store.history(job_id)))

    async def cancel(self, job_id: str) -> JobRow:
        feed = await self.feed(job_id)
        if isinstance(feed, LiveJob):
            feed.run.end("cancelled")
        job = await feed.wait_for_end(60)
        if not job.ended:
            raise ApiError(503, "The service is stopping. Cancel the job when it is back.")
        if isinstance(feed, LiveJob) and feed.store_failure:
            raise StoreUnavailable(feed.store_failure.cause)
        return job

    async def extend(self, job_id: str, body: bytes) -> Feed:
        async with self._lock(job_id):
            job = await self.get(job_id)
            stop = await asyncio.to_thread(intake.parse_extension, body, self._limits)
            if job.status not in ("succeeded", "cancelled"):
                raise ApiError(409, f"Only a job that has succeeded or was cancelled can go on; this is {job.status}.")
            if job_id in self.live:
                raise ApiError(503, "The job's end is not yet stored. Check the space left for the data directory.")
            self._check_room()
            source, fold, past = await self._restore(job)
            elapsed = past.elapsed_seconds if past else 0.0
            spec = await asyncio.to_thread(intake.extended, job.spec, stop, fold.problem, elapsed, self._limits)
            fold.stop = await asyncio.to_thread(intake.stop_of, spec)
            job = replace(job, spec=spec, status="queued", finished_at=None, result=None)
            await self.store.reopen(job)
            return self._launch(job, source, fold, past)

    async def delete(self, job_id: str) -> None:
        async with self._lock(job_id):
            if not await self.store.delete(job_id):
                raise ApiError(404, f"There is no job '{job_id}'.")
            if live := self.live.pop(job_id, None):
                live.run.end("cancelled")

    async def _create(self, spec: JobSpec, idempotency_key: str | None, fingerprint: str | None) -> LiveJob:
        columns = None
        if (dataset := getattr(spec, "dataset", None)) is not None:
            columns = await self.store.dataset_columns(dataset)
            if columns is None:
                raise invalid(("/dataset", f"There is no dataset '{dataset}'. Upload it to /v1/datasets first."))
        accepted = await asyncio.to_thread(intake.accept, spec, columns, self._limits)
        job = JobRow(secrets.token_hex(8), accepted.kind, "queued", accepted.spec, timestamp())
        async with self._lock(job.id):
            await self.store.add(job, accepted.source, idempotency_key, fingerprint)
            self._metrics.submitted.labels(job.kind).inc()
            return self._launch(job, accepted.source, Fold(accepted.problem, accepted.stop), None)

    async def _restore(self, job: JobRow) -> tuple[bytes, Fold, Checkpoint | None]:
        source, past = await self.store.source(job.id), await self.store.checkpoint(job.id)
        if past and past.sampler_version != sampler_version():
            log.info("job restarts from its seed: its checkpoint is from other samplers", extra={"job": job.id})
            past = replace(past, elapsed_seconds=0.0, cpu_seconds=0.0, history=b"", state=b"")

        def build() -> Fold:
            stop = intake.stop_of(job.spec)
            return Fold(intake.rebuild(source, self._limits), stop, unpack(past.state) if past and past.state else None)

        try:
            return source, await asyncio.to_thread(build), past
        except ApiError:
            raise
        except Exception:
            log.exception("job crashed", extra={"job": job.id})
            raise internal_error() from None

    def _launch(self, job: JobRow, source: bytes, fold: Fold, past: Checkpoint | None) -> LiveJob:
        recipe = Recipe(job.id, source, self._limits.model_dump())
        job = replace(job, result=None)
        live = self.live[job.id] = LiveJob(job, recipe, fold, past, self.store, self._metrics, self._on_end)
        live.resume()
        if self._stopping:
            self.stop_running()
        elif not live.run.over:
            self._scheduler.add(live.run)
        return live

    def _on_end(self, live: LiveJob) -> None:
        async def store_end() -> None:
            while True:
                try:
                    await live.store_end()
                    break
                except StoreUnavailable:
                    await asyncio.sleep(CHECKPOINT_SECONDS)
            self.live.pop(live.job.id, None)
            self._metrics.ended.labels(live.job.kind, live.job.status).inc()
            log.info("job ended", extra={"job": live.job.id, "kind": live.job.kind, "status": live.job.status})

        self._scheduler.remove(live.run)
        _spawn(self._endings, store_end())

    def _check_room(self) -> None:
        settings = self._settings
        if len(self.live) + self._arriving >= settings.max_queue:
            raise too_busy(f"The queue is full: {settings.max_queue} jobs are unfinished. Try again shortly.")
        if self.live and psutil.Process().memory_info().rss > settings.max_service_mib << 20:
            raise too_busy("Unfinished jobs fill the service's memory. Try again shortly.")

    def _lock(self, name: str) -> asyncio.Lock:
        return self._locks.setdefault(name, asyncio.Lock())

    async def _resume_all(self, job_ids: list[str]) -> None:
        for job_id in job_ids:
            with suppress(ApiError):  # It was deleted meanwhile, or will be taken up when it is next watched.
                await self.feed(job_id)


def _spawn(group: set[asyncio.Task[None]], work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    group.add(task)
    task.add_done_callback(group.discard)
