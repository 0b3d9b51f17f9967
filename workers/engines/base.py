"""What a scheduler needs from a place that runs chunks. Every method is called on one event loop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

from workers.core.records import Record

if TYPE_CHECKING:
    from workers.core.fold import Chunk
    from workers.simulators.simulator import Simulator

Failure = Literal["sampling", "limit", "internal", "lost", "cut_off", "away"]
Abandon = Callable[[], float]
"""Gives up a chunk, and says how many seconds of CPU it has used, or 0 if that is not known."""
OnCompiling = Callable[[bool], None]
# A chunk that has run this long no longer holds up short jobs.
OVERDUE_SECONDS = 0.5


class Recipe(Record):
    """All that a worker needs to build a job's problem."""

    key: str
    document: bytes
    """The spec as JSON, with its seed and all its data."""
    limits: dict[str, Any]
    simulators: tuple["Simulator", ...] = ()
    """The operator's functions that it calls."""


class Outcome(Record):
    """What became of a chunk."""

    tally: Any = None
    cpu_seconds: float = 0.0
    failure: Failure | None = None
    """Three are worth another try: `lost`, where the worker died; `cut_off`, where the chunk cannot be to blame; and
    `away`, where a model's server did not answer. The tally then holds the evaluations that were made."""
    detail: str = ""
    """For the user, unless the failure is `internal`: then it is a traceback for the log."""


@dataclass(frozen=True)
class WorkerLimits:
    """What one worker may use before it is stopped."""

    memory_bytes: int = 2**30
    chunk_seconds: float = 600.0
    stall_seconds: float = 5.0
    """How long a worker may hold a chunk without using any CPU, unless it waits for a user's function."""

    @property
    def too_long(self) -> str:
        return f"One chunk of the job ran past the limit of {self.chunk_seconds:g} seconds."


@dataclass(eq=False)
class Task:
    """An engine's note of something that it has given to a worker."""

    done: Callable[[Outcome], None]
    recipe: Recipe | None = None
    """None for a warm-up."""
    chunk: bytes = b""
    on_compiling: OnCompiling | None = None
    compiling: bool = False
    started: float = field(default_factory=time.monotonic)
    abandoned: float | None = None

    def abandon(self) -> float:
        self.abandoned = time.monotonic()
        return 0.0

    def set_compiling(self, compiling: bool) -> None:
        changed, self.compiling = compiling != self.compiling, compiling
        if changed and self.on_compiling and self.abandoned is None:
            self.on_compiling(compiling)

    def finish(self, outcome: Outcome) -> None:
        self.set_compiling(False)
        if self.abandoned is None:
            self.done(outcome)

    @property
    def wanted(self) -> bool:
        """Whether a job waits for it."""
        return self.recipe is not None and self.abandoned is None

    @property
    def age(self) -> float:
        return time.monotonic() - self.started


@dataclass(frozen=True)
class EngineStatus:
    """How an engine's workers are doing, for health checks and metrics."""

    workers: int
    """How many can take chunks."""
    busy: int
    warm: bool
    """Whether the workers have loaded the examples' kernels."""
    restarts: int
    """Workers lost or replaced so far."""
    trouble: str | None
    """Why the engine is not ready, if it is not."""
    failed_warm_ups: tuple[str, ...] = ()
    """The examples that failed."""


class Engine(Protocol):
    """Runs chunks somewhere: in local processes, or on a cluster."""

    @property
    def size(self) -> int:
        """How many chunks run at once."""

    async def start(self, on_room: Callable[[], None]) -> None:
        """`on_room` is called whenever `has_room` may have become true."""

    def has_room(self, patience: float = math.inf) -> bool:
        """Whether a chunk would start now, if need be on a worker lent beside chunks older than `patience`."""

    def admit(self, recipe: Recipe) -> None:
        """Note that a job has chunks to run."""

    def submit(
        self, recipe: Recipe, chunk: "Chunk", done: Callable[[Outcome], None], on_compiling: OnCompiling | None = None
    ) -> Abandon:
        """Start a chunk. `done` is called once, later, unless the chunk is abandoned first.

        Until then `on_compiling` hears True whenever the worker starts to compile, and False when it stops.
        """

    def release(self, recipe: Recipe) -> None:
        """Drop what was kept for a job."""

    def status(self) -> EngineStatus: ...

    async def close(self) -> None: ...
