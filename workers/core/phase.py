"""The one interface between the mathematics and everything that runs it.

A job is a chain of phases. A phase is frozen plain data that holds all that has been learnt so far. Its
chunks are independent given the phase, so they may run anywhere and in any order; their tallies are merged
in order, and after each the phase may name its successor. That one rule gives

- independent sampling: one endless phase;
- a pilot: a phase of one chunk, whose tally is the next phase;
- Markov chains and growing scrambles: a phase for each round, with a chunk for each chain.

The model is whatever a kind builds from its spec. Every process builds its own, and it is never stored.
Only `run` may do real work: the other methods are called by the service between requests.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from workers.core.records import Record
from workers.report import Report
from workers.result import JobWarning
from workers.stats.draws import Draws

ModelT = TypeVar("ModelT")
TallyT = TypeVar("TallyT")

FIRST_CHUNK_NANOSECONDS = 2e6
FULL_CHUNK_NANOSECONDS = 6e7
# Fewer samples than this can miss a tail altogether, and so end a job on an error bar that is too small.
FIRST_CHUNK_SAMPLES = 4096


class Phase(Record, Generic[ModelT, TallyT]):
    def length(self, model: ModelT) -> int | None:
        """How many chunks the phase has; None for no end. After the last, it must name a successor."""
        return None

    def size(self, model: ModelT, position: int, room: int | None) -> int:
        """The samples that chunk `position` adds to the job's count, of the `room` that `stop.samples` leaves."""
        raise NotImplementedError

    def most_room(self, model: ModelT, position: int, samples: int) -> int:
        """The most that chunk `position` may see of the room in a job of so many `samples`."""
        return samples

    def run(self, model: ModelT, position: int, size: int, rng: np.random.Generator) -> TallyT:
        """Do one chunk's work, on a worker. A pure function of its arguments; the tally is plain data."""
        raise NotImplementedError

    def merge(self, earlier: TallyT, later: TallyT) -> TallyT:
        return earlier.merge(later)  # type: ignore[attr-defined]

    def successor(self, model: ModelT, tally: TallyT, folded: int) -> "Phase[ModelT, Any] | None":
        """The phase that takes over now that `folded` chunks are in `tally`, or None to go on."""
        return None

    def report(self, model: ModelT, tally: TallyT) -> Report | None:
        """The estimates so far, or None to leave the last ones standing."""
        return None

    def series(self, model: ModelT, tally: TallyT) -> Mapping[str, Any] | None:
        """Columns of equal length, from a tally that gave a report."""
        return None

    def draws(self, model: ModelT, tally: TallyT) -> Draws | None:
        """From a tally that gave a report."""
        return getattr(tally, "draws", None)


class Pilot(Phase[ModelT, Phase[ModelT, Any]]):
    """One chunk of learning. Its samples enter no estimate."""

    def learn(self, model: ModelT, rng: np.random.Generator) -> Phase[ModelT, Any]:
        raise NotImplementedError

    def length(self, model: ModelT) -> int:
        return 1

    def size(self, model: ModelT, position: int, room: int | None) -> int:
        return 0

    def run(self, model: ModelT, position: int, size: int, rng: np.random.Generator) -> Phase[ModelT, Any]:
        return self.learn(model, rng)

    def successor(self, model: ModelT, tally: Phase[ModelT, Any], folded: int) -> Phase[ModelT, Any]:
        return tally


@dataclass(frozen=True)
class Problem:
    """What a kind makes of a spec."""

    model: Any
    start: Phase[Any, Any]
    method: str
    """Reported until a phase says what ran."""
    estimates: tuple[str, ...]
    """The names of the estimates, the primary first."""
    notes: tuple[JobWarning, ...] = ()
    """Warnings about the spec, which every result carries."""


def chunk_size(position: int, sample_nanoseconds: float, room: int | None) -> int:
    """Samples for a chunk of independent draws: few at first, for a quick estimate, then a full chunk's worth."""
    full = max(1.0, FULL_CHUNK_NANOSECONDS / sample_nanoseconds)
    first = max(FIRST_CHUNK_SAMPLES, FIRST_CHUNK_NANOSECONDS / sample_nanoseconds)
    size = int(min(full, first * 1.5 ** min(position, 40)))
    return size if room is None else min(size, room)
