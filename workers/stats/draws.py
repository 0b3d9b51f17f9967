"""A bounded set of weighted draws, for users to plot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.core.records import Record

MOST_DRAWS, MOST_NUMBERS = 2000, 100_000


def draw_limit(numbers_each: int) -> int:
    return max(1, min(MOST_DRAWS, MOST_NUMBERS // max(numbers_each, 1)))


class Draws(Record):
    """The first draws of a job. Being chosen without regard to weight, they stay properly weighted."""

    columns: dict[str, NDArray[Any]]
    """One draw a row, so here the draws are on the first axis. Includes `log_weight`."""

    @staticmethod
    def first(columns: dict[str, NDArray[Any]]) -> "Draws":
        limit = draw_limit(sum(int(np.prod(column.shape[1:])) for column in columns.values()))
        return Draws({name: column[:limit].copy() for name, column in columns.items()})

    def merge(self, other: "Draws") -> "Draws":
        return Draws.first({name: np.concatenate([x, other.columns[name]]) for name, x in self.columns.items()})
