"""One unfinished job as the scheduler sees it: the chunks that it has out, its clock, and how it ends."""

import asyncio
import logging
import math
import time
import weakref
from collections import deque
from dataclasses import dataclass, replace
from typing import Protocol

from service.errors import ApiError, invalid
from workers.core.fold import Chunk, Fold
from workers.engines.base import OVERDUE_SECONDS, Abandon, Outcome, Recipe
from workers.errors import SamplingError
from workers.result import StopReason

log = logging.getLogger(__name__)

ATTEMPTS = 3
# At its deadline, a job with nothing to show may run this much longer for a first estimate.
GRACE_SECONDS = 1.0
# The pause before a model's server is tried again doubles from the first of these to the second.
SHORTEST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.1, 2.0

Ending = StopReason | ApiError


class Observer(Protocol):
    """Is told of each change in a running job."""

    def started(self) -> None: ...
    def folded(self, reported: bool) -> None: ...
    def stage_changed(self) -> None: ...
    def drained(self) -> None: ...
    def ended(self, ending: Ending) -> None: ...


@dataclass
class Pending:
    """A chunk that is planned and not yet folded: waiting for a worker, on one, or done."""

    chunk: Chunk
    abandon: Abandon | None = None
    outcome: Outcome | None = None
    started: float = 0.0
    """Moved on by the time that it spends compiling."""
    compiling_since: float | None = None
    attempts: int = 0
    away: str | None = None
    """Why it waits for a model's server, if it does."""
    away_since: float = 0.0
    retry_at: float = 0.0


class Run:
    """A job's chunks on their way through the workers and into its fold."""

    def __init__(self, recipe: Recipe, fold: Fold, observer: Observer, elapsed: float, cpu_seconds: float) -> None:
        self.recipe, self.fold, self.cpu_seconds = recipe, fold, cpu_seconds
        self.over = False
        self.gave_up_waiting = False
        """It failed because a model's server stayed away."""
        self.draining = False
        """It starts no more chunks, since it is to make room for another job."""
        self.running = 0
        """Chunks on workers."""
        self.compiling = 0
        """Those of them whose workers are compiling."""
        self.chunk_seconds = 0.0
        """How long the latest chunk took."""
        # Weak, since a cycle would keep an ended job's arrays until the collector's next full pass.
        self._observer: Observer = weakref.proxy(observer)
        self._pending: deque[Pending] = deque()
        self._elapsed, self._elapsed_before, self._since = elapsed, elapsed, 0.0
        self._seconds_each = 0.0
        """For one chunk of the latest block."""
        self._alarm: asyncio.TimerHandle | None = None

    @property
    def elapsed_seconds(self) -> float:
        """The time during which a worker has been at one of the job's chunks, and not compiling."""
        return self._elapsed + (time.monotonic() - self._since if self.running > self.compiling else 0.0)

    @property
    def served_seconds(self) -> float:
        """The part of that since the job was last taken up."""
        return self.elapsed_seconds - self._elapsed_before

    @property
    def patience(self) -> float:
        """How old a chunk may be that this job waits behind. Jobs whose chunks are alike take turns."""
        return math.inf if self.running else max(OVERDUE_SECONDS, 2 * self.chunk_seconds)

    @property
    def waiting(self) -> str | None:
        """Why the job waits for a model's server, if it does."""
        return next((each.away for each in self._pending if each.away), None)

    def next_chunk(self, window: int, block_seconds: float) -> Pending | None:
        """A chunk that needs a worker, planning no more than `window` ahead of the fold.

        It is a block of many where the job is old enough, and each takes well under `block_seconds`.
        """
        if self.draining:
            return None
        for pending in self._pending:
            if pending.abandon is None and pending.outcome is None:
                return pending if time.monotonic() >= pending.retry_at else None
        # A block that the job's end cuts off is lost, so it stays small beside the time behind and the time ahead.
        seconds = min(block_seconds, self.elapsed_seconds / 4, self._seconds_left() / 4)
        most = int(seconds / self._seconds_each) if self._seconds_each else 1
        if len(self._pending) < window and (chunk := self.fold.plan([each.chunk for each in self._pending], most)):
            self._pending.append(Pending(chunk))
            return self._pending[-1]
        return None

    def launched(self, pending: Pending, abandon: Abandon) -> None:
        pending.abandon, pending.started = abandon, time.monotonic()
        self._count_running(+1)
        self._observer.started()

    def set_compiling(self, pending: Pending, compiling: bool) -> None:
        now = time.monotonic()
        if pending.compiling_since is not None:
            pending.started += now - pending.compiling_since
        pending.compiling_since = now if compiling else None
        self._count_running(0, compiling=1 if compiling else -1)
        self._observer.stage_changed()
        self._set_alarm()

    def receive(self, pending: Pending, outcome: Outcome, max_away_seconds: float) -> None:
        """Note that a chunk is back. `advance` then folds it."""
        pending.abandon = None
        self._count_running(-1)
        self.chunk_seconds = time.monotonic() - pending.started
        if not outcome.failure:
            self._seconds_each = self.chunk_seconds / pending.chunk.count
        self.cpu_seconds += outcome.cpu_seconds
        if outcome.failure == "away":
            return self._wait_for_server(pending, outcome, max_away_seconds)
        pending.away = None
        pending.attempts += outcome.failure == "lost"
        if outcome.failure != "cut_off" and (outcome.failure != "lost" or pending.attempts >= ATTEMPTS):
            pending.outcome = outcome

    def advance(self) -> None:
        # Failures too are met in the order of the fold, so one that lies past the job's end is never seen.
        while self._pending and (ready := self._pending[0].outcome):
            self._fold(self._pending.popleft().chunk, ready)
        self.check_clock()
        if self.draining:
            self.drain()

    def check_clock(self) -> None:
        """End the job if its time is up, or else arrange to look again when it will be."""
        if self._seconds_left() <= 0:
            self.end("seconds")
        self._set_alarm()

    def drain(self) -> None:
        """Stop once the chunks that are on workers are back, so that no work is lost."""
        self.draining = True
        if not (self.running or self.over):
            self.halt()
            self._observer.drained()

    def end(self, ending: Ending) -> None:
        if not self.over:
            self.halt()
            self._observer.ended(ending)

    def halt(self) -> None:
        """Run no more, without ending the job."""
        self.over = True
        self._drop_pending()
        self._set_alarm()

    def crashed(self, error: Exception) -> None:
        """End the job for an exception from its mathematics in this process."""
        if isinstance(error, SamplingError):
            return self.end(invalid(("", str(error))))
        log.error("job crashed", extra={"job": self.recipe.key}, exc_info=error)
        self.end(internal_error())

    def _fold(self, chunk: Chunk, outcome: Outcome) -> None:
        if outcome.failure:
            self.gave_up_waiting = outcome.failure == "away"
            return self.end(self._explain(outcome))
        reported = self.fold.add(chunk, outcome.tally)
        if self.fold.state.position == 0:
            self._drop_pending()
            self._seconds_each = 0.0
        if (reported or self.fold.state.spending) and (reason := self.fold.stop_reason()):
            self.end(reason)
        else:
            self._observer.folded(reported)

    def _wait_for_server(self, pending: Pending, outcome: Outcome, most_seconds: float) -> None:
        """The chunk gives up its worker meanwhile, and keeps the evaluations that it has made."""
        now = time.monotonic()
        if not pending.away or len(outcome.tally) > len(pending.chunk.known or ()):
            pending.away_since = now
        waited = now - pending.away_since
        pending.chunk, pending.away = replace(pending.chunk, known=outcome.tally), outcome.detail
        pending.retry_at = now + min(max(waited, SHORTEST_PAUSE_SECONDS), LONGEST_PAUSE_SECONDS)
        if waited > most_seconds:
            pending.outcome = replace(outcome, detail=f"{outcome.detail} The job gave up after {most_seconds:g} s.")
        self._observer.stage_changed()

    def _explain(self, outcome: Outcome) -> ApiError:
        if outcome.failure == "internal":
            log.error("job crashed", extra={"job": self.recipe.key, "exception": outcome.detail})
            return internal_error()
        if outcome.failure == "away":
            return ApiError(502, outcome.detail)
        if outcome.failure == "lost":
            return ApiError(500, f"One chunk of the job lost its worker {ATTEMPTS} times. {outcome.detail}")
        return invalid(("", outcome.detail))

    def _drop_pending(self) -> None:
        while self._pending:
            pending = self._pending.pop()
            if pending.abandon:
                self.cpu_seconds += pending.abandon()
                self._count_running(-1, compiling=0 if pending.compiling_since is None else -1)

    def _count_running(self, change: int, compiling: int = 0) -> None:
        self._elapsed, self._since = self.elapsed_seconds, time.monotonic()
        self.running += change
        self.compiling += compiling

    def _seconds_left(self) -> float:
        return self.fold.stop.seconds + (0 if self.fold.report else GRACE_SECONDS) - self.elapsed_seconds

    def _set_alarm(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        if self.running > self.compiling:
            delay = max(self._seconds_left(), 0) + 0.001
            self._alarm = asyncio.get_running_loop().call_later(delay, self.check_clock)


def internal_error() -> ApiError:
    return ApiError(500, "The job met an error in Reweigh itself. The service's log has the details, by the job's id.")
