"""An unfinished job as users see it: its results as they come, its checkpoints, and its end."""

import asyncio
import copy
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pydantic_core import to_json

from service.errors import ApiError
from service.jobs.history import History
from service.jobs.run import Ending, Run, internal_error
from service.metrics import Metrics
from service.schemas import Status
from service.storage.database import StoreUnavailable
from service.storage.store import Checkpoint, JobRow, Store, timestamp
from workers.core.fold import Fold, State
from workers.core.records import decode, encode
from workers.engines.base import Recipe
from workers.engines.version import sampler_version
from workers.result import JobWarning, Result, StopReason

log = logging.getLogger(__name__)

# The first few results are all shown; after them, one in each interval.
EAGER_RESULTS, RESULT_INTERVAL_SECONDS = 12, 0.1


class Feed:
    """What readers of a job watch. They pull from it, so a slow one holds up nothing."""

    def __init__(self, job: JobRow, history: History) -> None:
        self.job, self.history = job, history
        self.closed = False
        """The service is stopping, and there will be no more news."""
        self._changed = asyncio.Event()

    def notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def changed(self, seconds: float) -> bool:
        """Wait for news, and say whether any came in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._changed.wait()
        return False

    async def wait_for_end(self, seconds: float) -> JobRow:
        deadline = time.monotonic() + seconds
        while not (self.job.ended or self.closed) and (left := deadline - time.monotonic()) > 0:
            await self.changed(left)
        return self.job


class LiveJob(Feed):
    def __init__(
        self,
        job: JobRow,
        recipe: Recipe,
        fold: Fold,
        past: Checkpoint | None,
        store: Store,
        metrics: Metrics,
        on_end: Callable[["LiveJob"], None],
    ) -> None:
        super().__init__(job, History(past.history if past else b""))
        self.run = Run(recipe, fold, self, past.elapsed_seconds if past else 0.0, past.cpu_seconds if past else 0.0)
        self.unsaved = False
        self.ending: Ending | None = None
        self.store_failure: StoreUnavailable | None = None
        """Why the job's end is not stored, while it is not."""
        self._store, self._metrics, self._on_end = store, metrics, on_end
        self._sequence = past.sequence if past else 0
        self._shown_at = 0.0
        self._showing: asyncio.TimerHandle | None = None
        self._final: tuple[JobRow, bytes] | None = None

    def started(self) -> None:
        self.unsaved = True
        if self.job.status == "queued":
            self.job = replace(self.job, status="running", started_at=self.job.started_at or timestamp())
            # If this fails, so will the checkpoint that follows it, which is tried again.
            self._store.save(self.job).add_done_callback(asyncio.Future.exception)

    def folded(self, reported: bool) -> None:
        self.unsaved = True
        self._metrics.chunks.inc()
        if not reported:
            return
        self._sequence += 1
        wait = self._shown_at + RESULT_INTERVAL_SECONDS - time.monotonic()
        if wait <= 0 or len(self.history.results) < EAGER_RESULTS:
            self._show_latest()
        elif self._showing is None:
            self._showing = asyncio.get_running_loop().call_later(wait, self._show_latest)

    def resume(self) -> None:
        """Show where the job stands under its present stop rule, which it may already meet."""
        if self.run.fold.report:
            self._sequence += 1
            self._show_latest()
        if reason := self.run.fold.stop_reason():
            self.run.end(reason)

    def ended(self, ending: Ending) -> None:
        self.ending = ending
        self._on_end(self)

    async def checkpoint(self) -> None:
        self.unsaved = False
        try:
            await self._store.save(self.job, self._checkpoint(self.history.stored()))
        except StoreUnavailable:
            self.unsaved = True
            raise

    async def store_end(self) -> None:
        """Store the end and only then show it, so that no crash takes back what a user saw. If the store fails,
        the end is shown all the same, and this may be called again."""
        assert self.ending is not None
        if self._final is None:
            try:
                self._final = self._conclude(self.ending)
            except Exception:
                log.exception("job crashed", extra={"job": self.job.id})
                self._final = self._conclude(internal_error())
        job, history = self._final
        try:
            tables = await self.tables()
            await self._store.save(job, self._checkpoint(history), tables, flush=self.ending == "cancelled")
            self.store_failure = None
        except StoreUnavailable as failure:
            self.store_failure = failure
            raise
        finally:
            if not self.job.ended:
                if job.result:
                    self.history.add(self._sequence, job.result)
                self.job = job
                self.notify()

    async def tables(self) -> dict[str, bytes]:
        """`series` and `draws` as JSON."""
        fold = copy.copy(self.run.fold)
        try:
            return await asyncio.to_thread(lambda: {name: to_json(table) for name, table in fold.tables().items()})
        except Exception:
            log.exception("tables failed", extra={"job": self.job.id})
            return {}

    def _conclude(self, ending: Ending) -> tuple[JobRow, bytes]:
        """The job and its history as they will stay."""
        self._sequence += 1
        status: Status = "cancelled" if ending == "cancelled" else "succeeded"
        error = result = None
        if isinstance(ending, ApiError):
            status, error = "failed", ending.json()
            if self.job.result:
                result = _discredit(Result.model_validate_json(self.job.result), self._sequence)
        elif self.run.fold.report or status == "succeeded":
            result = self._result(ending)
        history = History()
        history.results = list(self.history.results)
        if result:
            history.add(self._sequence, result)
        return replace(self.job, status=status, finished_at=timestamp(), error=error, result=result), history.stored()

    def _show_latest(self) -> None:
        if self._showing:
            self._showing.cancel()
        self._showing, self._shown_at = None, time.monotonic()
        if not self.run.over:
            self.job = replace(self.job, result=(result := self._result(None)))
            self.history.add(self._sequence, result)
            self.notify()

    def _result(self, reason: StopReason | None) -> bytes:
        run = self.run
        return to_json(run.fold.result(self._sequence, run.elapsed_seconds, run.cpu_seconds, reason))

    def _checkpoint(self, history: bytes) -> Checkpoint:
        run = self.run
        # A failed job never goes on, and its state may be what failed.
        state = b"" if isinstance(self.ending, ApiError) else _pack(run.fold.state)
        return Checkpoint(sampler_version(), self._sequence, run.elapsed_seconds, run.cpu_seconds, history, state)


def _pack(state: State) -> bytes:
    """The latest report is usually of the present tally, which may be large and is then stored once."""
    current = state.reported is not None and state.reported[0] is state.phase and state.reported[1] is state.tally
    return encode([replace(state, reported=None) if current else state, current])


def unpack(stored: bytes) -> State:
    state, current = decode(stored)
    return replace(state, reported=(state.phase, state.tally, state.samples)) if current else state


def _discredit(result: Result, sequence: int) -> bytes:
    """What was estimated before a NaN turned up is not an estimate of anything."""
    result.sequence, result.diagnostics.reliable = sequence, False
    message = "The job failed after this partial result. See its error."
    result.diagnostics.warnings.append(JobWarning(code="job_failed", message=message))
    return to_json(result)
