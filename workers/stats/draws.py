"""A bounded set of weighted draws, for users to plot."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.core.records import Record

DEFAULT_DRAWS, DEFAULT_NUMBERS = 2000, 100_000
MOST_DRAWS, MOST_NUMBERS = 100_000, 2_000_000

# The fold sets this around every call to a phase, so that no sampler has to pass the job's `draws` along.
_wanted: ContextVar[int | None] = ContextVar("draws", default=None)


@contextmanager
def keeping_draws(count: int | None) -> Iterator[None]:
    """Make `draw_limit` follow a job's field `draws`."""
    token = _wanted.set(count)
    try:
        yield
    finally:
        _wanted.reset(token)


def draws_requested() -> bool:
    """Whether the job said how many draws it wants."""
    return _wanted.get() is not None


def draw_limit(numbers_each: int, usual: int = DEFAULT_DRAWS) -> int:
    """How many draws the job keeps: those that it asked for, or else the `usual` number, as far as they fit."""
    wanted = _wanted.get()
    count, numbers = (usual, DEFAULT_NUMBERS) if wanted is None else (wanted, MOST_NUMBERS)
    return max(1, min(count, numbers // max(numbers_each, 1)))


class Draws(Record):
    """The first draws of a job. Being chosen without regard to weight, they stay properly weighted."""

    columns: dict[str, NDArray[Any]]
    """One draw a row, so here the draws are on the first axis. Includes `log_weight`."""

    @staticmethod
    def first(columns: dict[str, NDArray[Any]]) -> "Draws":
        limit = Draws(columns).limit
        return Draws({name: column[:limit].copy() for name, column in columns.items()})

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def limit(self) -> int:
        return draw_limit(sum(int(np.prod(column.shape[1:])) for column in self.columns.values()))

    def merge(self, other: "Draws") -> "Draws":
        if self.count >= self.limit:
            return self
        return Draws.first({name: np.concatenate([x, other.columns[name]]) for name, x in self.columns.items()})
