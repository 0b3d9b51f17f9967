"""A job that runs here, as users see it: its results as they come, its checkpoints, and its end."""

import asyncio
import copy
import logging
import time
from collections.abc import Callable
from dataclasses import replace

from pydantic_core import to_json

from service.errors import ApiError
from service.jobs.checkpoints import SEQUENCE_RESERVE, Restored, pack
from service.jobs.feeds import Feed
from service.jobs.history import History
from service.jobs.run import Ending, Run
from service.metrics import Metrics
from service.storage import jobs, queue
from service.storage.queue import Lease
from service.storage.rows import Checkpoint, JobRow, timestamp
from service.storage.store import Connection, Store, StoreDamaged, StoreUnavailable
from workers.core.fold import Fold
from workers.engines.base import Recipe
from workers.engines.version import sampler_version
from workers.result import Result, StopReason

log = logging.getLogger(__name__)

# The first few results are all shown; after them, one in each interval.
EAGER_RESULTS, RESULT_INTERVAL_SECONDS = 12, 0.1
# A job with no estimate after this long says what it is doing.
STAGE_SECONDS = 0.25


class LiveJob:
    """Observes a `Run`, tells the job's feed, and writes to the store under the job's lease."""

    def __init__(
        self,
        restored: Restored,
        lease: Lease,
        recipe: Recipe,
        feed: Feed,
        store: Store,
        metrics: Metrics,
        on_leaving: Callable[["LiveJob"], None],
    ) -> None:
        """`on_leaving` is called when the job has ended or drained, and should then be stored with `leave`."""
        past = restored.past
        self.lease, self.spec, self.feed = lease, restored.spec, feed
        feed.job, feed.history, feed.live = replace(restored.job, result=None, reliable=None), restored.history, True
        self.run = Run(recipe, restored.fold, self, past.elapsed_seconds, past.cpu_seconds)
        self.unsaved = False
        self.load_seconds = 0.0
        """What it cost to take the job up from the store."""
        self.ending: Ending | None = None
        self._store, self._metrics, self._on_leaving = store, metrics, on_leaving
        self._sequence = past.sequence
        self._charged = past.cpu_seconds
        self._shown_at = time.monotonic()
        self._showing: asyncio.TimerHandle | None = None
        self._final: tuple[JobRow, History] | None = None

    @property
    def job(self) -> JobRow:
        return self.feed.job

    def resume(self) -> None:
        """Show where the job stands under its present stop rule, which it may already meet."""
        if self.run.fold.report:
            self._sequence += 1
            self._show_latest()
        if reason := "cancelled" if self.lease.cancelled else self.run.fold.stop_reason():
            self.run.end(reason)

    def started(self) -> None:
        self.unsaved = True
        if self.job.status == "queued":
            self.feed.job = replace(self.job, status="running", started_at=self.job.started_at or timestamp())
        self.stage_changed()

    def stage_changed(self) -> None:
        if not self.run.fold.report:
            self._show_after(STAGE_SECONDS)

    def folded(self, reported: bool) -> None:
        self.unsaved = True
        self._metrics.chunks.inc()
        if not reported:
            return self.stage_changed()
        self._sequence += 1
        wait = self._shown_at + RESULT_INTERVAL_SECONDS - time.monotonic()
        if wait <= 0 or len(self.feed.history.results) < EAGER_RESULTS:
            self._show_latest()
        else:
            self._show_after(wait)

    def drained(self) -> None:
        self._on_leaving(self)

    def ended(self, ending: Ending) -> None:
        self.ending = ending
        self._on_leaving(self)

    def new_cpu_seconds(self) -> float:
        """Those used since the last call."""
        used, self._charged = self.run.cpu_seconds - self._charged, self.run.cpu_seconds
        return used

    async def checkpoint(self) -> None:
        self.unsaved = False
        checkpoint = self._checkpoint(self.feed.history, self._sequence + SEQUENCE_RESERVE)
        try:
            await self._store.write(jobs.save, self.lease, self.job, checkpoint, flush=False)
        except StoreUnavailable:
            self.unsaved = True
            raise

    async def leave(self) -> bool:
        """Store the job's end, or else put it back in the queue. False if the lease was lost.

        If the store fails, this may be called again.
        """
        self._stop_showing()
        if self.ending is not None:
            return await self._store_end(self.ending)
        self._show_latest(stage="waiting for its turn")
        checkpoint = self._checkpoint(self.feed.history, self._sequence) if self.job.started_at else None
        try:
            return await self._store.write(_put_back, self.lease, self.job, checkpoint, flush=False)
        except StoreDamaged:
            return await self._store.write(_put_back, self.lease, self.job, None, flush=False)

    def fail_instead(self, error: ApiError) -> None:
        """Replace an end, or a checkpoint, that could not be put into words or bytes."""
        self.ending, self._final = error, None

    def let_go(self) -> None:
        """From now on the store has the job's news."""
        self.run.halt()
        self._stop_showing()
        self.feed.live, self.feed.revision = False, None

    async def _store_end(self, ending: Ending) -> bool:
        """The end is shown once it is stored, so that no crash takes back what a user saw."""
        if self._final is None:
            self._final = self._conclude(ending)
        (job, history), store = self._final, self._store
        try:
            tables = await tables_of(self.run.fold, job.id)
            checkpoint = self._checkpoint(history, self._sequence)
            try:
                held = await store.write(jobs.save, self.lease, job, checkpoint, tables, flush=store.shared)
            except StoreDamaged:
                held = await store.write(jobs.save, self.lease, job)
        except StoreUnavailable:
            if not store.shared:  # No other service can end the job differently, so users need not wait for the disk.
                self._show_end(job, history)
            raise
        if held:
            self._show_end(job, history)
        return held

    def _conclude(self, ending: Ending) -> tuple[JobRow, History]:
        """The job and its history as they will stay."""
        self._sequence += 1
        job = replace(self.job, finished_at=timestamp(), result=None, reliable=None)
        history, result = self.feed.history.copy(), None
        if isinstance(ending, ApiError):
            job = replace(job, status="failed", error=ending.json())
            if history.results:
                result = Result.model_validate_json(history.results[-1][1]).after_failure(self._sequence)
        else:
            job = replace(job, status="cancelled" if ending == "cancelled" else "succeeded")
            if self.run.fold.report or ending != "cancelled":
                result = self._result(ending)
        if result:
            history.add(self._sequence, text := to_json(result))
            job = replace(job, result=text, reliable=result.diagnostics.reliable)
        return job, history

    def _show_end(self, job: JobRow, history: History) -> None:
        if self.feed.live:
            self.feed.job, self.feed.history = job, history
            self.feed.notify()

    def _show_after(self, seconds: float) -> None:
        if self._showing is None:
            self._showing = asyncio.get_running_loop().call_later(seconds, self._show_latest)

    def _show_latest(self, stage: str | None = None) -> None:
        self._stop_showing()
        self._shown_at, feed = time.monotonic(), self.feed
        if self.ending is not None or not feed.live:
            return
        if not self.run.fold.report:
            # Only status replies show this. An `estimate` event always holds an estimate.
            if self.job.status == "running":
                stage = stage or (self.run.waiting and "waiting for a model's server")
                result = self._result(None, stage or ("compiling" if self.run.compiling else None))
                feed.job = replace(self.job, result=to_json(result))
        elif self._sequence > feed.history.last_sequence:
            result = self._result(None)
            feed.history.add(self._sequence, text := to_json(result))
            feed.job = replace(self.job, result=text, reliable=result.diagnostics.reliable)
            feed.notify()

    def _stop_showing(self) -> None:
        if self._showing:
            self._showing.cancel()
        self._showing = None

    def _result(self, reason: StopReason | None, stage: str | None = None) -> Result:
        run = self.run
        return run.fold.result(self._sequence, run.elapsed_seconds, run.cpu_seconds, reason, stage)

    def _checkpoint(self, history: History, sequence: int) -> Checkpoint:
        run = self.run
        # A failed job's state may be what failed. If the job is tried again, it starts from its seed.
        # One that only lost a model's server keeps its evaluations.
        spoilt = isinstance(self.ending, ApiError) and not run.gave_up_waiting
        state = b"" if spoilt else pack(run.fold.state)
        return Checkpoint(sampler_version(), sequence, run.elapsed_seconds, run.cpu_seconds, history.stored(), state)


async def tables_of(fold: Fold, job_id: str) -> dict[str, bytes]:
    """Each table that has columns, as JSON."""
    fold = copy.copy(fold)
    try:
        return await asyncio.to_thread(lambda: {name: to_json(table) for name, table in fold.tables().items() if table})
    except Exception:
        log.exception("tables failed", extra={"job": job_id})
        return {}


def _put_back(db: Connection, lease: Lease, job: JobRow, checkpoint: Checkpoint | None) -> bool:
    held = jobs.save(db, lease, job, checkpoint)
    queue.put_back(db, lease)
    return held
