"""What kernels measure on a walk as it grows, and the weighted sums in which they keep it."""

import math
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.compiled import lean_inlined
from workers.targets.sites import coordinates, squared_length
from workers.targets.walks import GYRATION, Walks

Values = tuple[float, float, float, float, float, float]
"""Those of one walk, in the order of `OBSERVABLES`."""
LOG_UNIT, WEIGHT, FIRST_VALUE = range(3)
"""The columns of a row of sums. Those from `FIRST_VALUE` on are weight × value."""


def empty_sums(walks: Walks, *shape: int) -> Floats:
    return np.zeros((*shape, FIRST_VALUE + walks.width))


def totals_and_means(sums: Floats, log_units: Floats | float) -> tuple[Floats, Floats]:
    """The log total weights, (...), and the mean values, (width, ...), of rows of sums in these units."""
    weights, weighted = sums[..., WEIGHT], np.moveaxis(sums[..., FIRST_VALUE:], -1, 0)
    return np.log(weights) + sums[..., LOG_UNIT] + log_units, weighted / np.where(weights, weights, 1)


def empty_moments(walks: Walks) -> Floats:
    """By length, the sums of the sites' coordinates and of their squared lengths. Empty unless they are needed."""
    return np.zeros((walks.steps + 1 if GYRATION in walks.observables else 0, 4))


@lean_inlined
def add_scaled(row: Floats, weight: float, log_factor: float, values: Values) -> None:
    """Add a walk whose weight is `weight` × exp(`log_factor`). The row's unit is the largest such factor."""
    if log_factor != row[LOG_UNIT]:
        if log_factor > row[LOG_UNIT] or row[WEIGHT] == 0:
            shrink = math.exp(min(0.0, row[LOG_UNIT] - log_factor))
            for column in range(WEIGHT, len(row)):
                row[column] *= shrink
            row[LOG_UNIT] = log_factor
        weight *= math.exp(log_factor - row[LOG_UNIT])
    row[WEIGHT] += weight
    row[FIRST_VALUE] += weight * values[0]
    for column in range(FIRST_VALUE + 1, len(row)):
        row[column] += weight * values[column - FIRST_VALUE]


@lean_inlined
def add_moments(moments: Floats, length: int, position: int, metric: tuple[float, float]) -> None:
    """Add the site that a walk has reached at `length`."""
    x, y, z = coordinates(position)
    before, after = moments[length - 1], moments[length]
    after[0], after[1], after[2] = before[0] + x, before[1] + y, before[2] + z
    after[3] = before[3] + squared_length(x, y, z, metric)


@lean_inlined
def gyration_at(moments: Floats, length: Any, metric: tuple[float, float]) -> float:
    """The squared radius of gyration of a walk's first `length` steps, or 0 if it is not wanted."""
    if not len(moments):
        return 0.0
    sums, share = moments[length], 1 / (length + 1)
    return (sums[3] - squared_length(sums[0], sums[1], sums[2], metric) * share) * share
