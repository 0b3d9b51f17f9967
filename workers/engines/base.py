"""What a scheduler needs from a place that runs chunks. Every method is called on one event loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol

from workers.records import Record

if TYPE_CHECKING:
    from workers.fold import Chunk

Failure = Literal["sampling", "limit", "internal", "lost", "cut_off"]
Abandon = Callable[[], None]
# A chunk that has run this long no longer holds up short jobs.
OVERDUE_SECONDS = 0.5


class Recipe(Record):
    """All that a worker needs to build a job's problem."""

    key: str
    document: bytes
    """The spec as JSON, with its seed and all its data."""
    limits: dict[str, Any]


class Outcome(Record):
    """What became of a chunk."""

    tally: Any = None
    cpu_seconds: float = 0.0
    failure: Failure | None = None
    """Two are worth another try: `lost`, where the worker died, and `cut_off`, where the chunk cannot be to blame."""
    detail: str = ""
    """For the user, unless the failure is `internal`: then it is a traceback for the log."""


@dataclass(frozen=True)
class EngineStatus:
    workers: int
    """How many can take chunks."""
    busy: int
    warm: bool
    """Whether the workers have loaded the examples' kernels."""
    restarts: int
    """Workers lost or replaced so far."""
    trouble: str | None
    """Why the engine is not ready, if it is not."""


class Engine(Protocol):
    @property
    def size(self) -> int:
        """How many chunks run at once."""

    async def start(self, on_room: Callable[[], None]) -> None:
        """`on_room` is called whenever `has_room` may have become true."""

    def has_room(self, urgent: bool) -> bool:
        """Whether a chunk would start now. An urgent one may be lent a worker while others are overdue."""

    def admit(self, recipe: Recipe) -> None:
        """Note that a job has chunks to run."""

    def submit(self, recipe: Recipe, chunk: "Chunk", done: Callable[[Outcome], None]) -> Abandon:
        """Start a chunk. `done` is called once, later, unless the chunk is abandoned first."""

    def release(self, recipe: Recipe) -> None:
        """Drop what was kept for a job."""

    def status(self) -> EngineStatus: ...

    async def close(self) -> None: ...
