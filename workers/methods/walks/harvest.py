"""What the kernels that grow `tours` share: the bounds of population control, and what a run brings in."""

import math
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import fused, random_unit
from workers.methods.walks.tally import Batch, summed_series
from workers.methods.walks.walker import empty_sums
from workers.targets.lattices import Walks
from workers.targets.sites import unpack

LIGHT, REVIVED, HEAVY = 0.3, 0.5, 2.0
MOST_COPIES = 64


class Harvest(NamedTuple):
    """The first two have a column for each tour that reached full length, and one for the tour in hand."""

    log_weights: Floats
    values: Floats
    sums: Floats
    ends: Ints
    """The number of tours by the greatest length that they reached."""
    paths: Ints
    """For each of the first such tours, one of its walks, chosen by weight."""


def empty_harvest(steps: int, size: int, drawn: int) -> Harvest:
    paths = np.empty((drawn, steps + 1), np.int64)
    return Harvest(np.empty(size), np.empty((3, size)), empty_sums(steps), np.zeros(steps + 1, np.int64), paths)


def as_batch(walks: Walks, out: Harvest, survivors: int, lengths: Ints, log_units: Floats) -> Batch:
    """Weights at the series' `lengths` were in the units exp(`log_units`)."""
    size, log_weights = len(out.log_weights), out.log_weights[:survivors] + log_units[-1]
    survival = np.cumsum(out.ends[::-1])[::-1][lengths] / size
    series = (*summed_series(out.sums[lengths], log_units - math.log(size)), survival)
    paths = unpack(out.paths[:survivors]) @ walks.lattice.basis.T
    return Batch(size, log_weights, out.values[:, :survivors], series, paths, log_weights[: len(paths)])


@fused
def reap(
    out: Harvest, tour: int, log_weight: float, values: tuple[float, float, float], path: Ints, state: np.uint64
) -> np.uint64:
    """Add a walk of full length to its tour's total weight, which starts at −inf, and to its weighted means."""
    earlier = out.log_weights[tour]
    if earlier == -math.inf:
        share, out.log_weights[tour] = 1.0, log_weight
        out.values[0, tour], out.values[1, tour], out.values[2, tour] = values
    else:
        ratio = math.exp(-abs(log_weight - earlier))
        share = (1.0 if log_weight > earlier else ratio) / (1 + ratio)
        out.log_weights[tour] = max(log_weight, earlier) + math.log(1 + ratio)
        for row, value in enumerate(values):
            out.values[row, tour] += share * (value - out.values[row, tour])
    if tour < len(out.paths):
        state, unit = random_unit(state)
        for length in range(len(path) if unit < share else 0):
            out.paths[tour, length] = path[length]
    return state
