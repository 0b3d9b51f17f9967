"""What the kernels that grow `tours` share: the bounds of population control, and the tally of a run."""

import math
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import lean_inlined, random_unit
from workers.methods.walks.kernels.walker import empty_sums
from workers.methods.walks.tally import Batch, summed_series
from workers.targets.lattices import Walks
from workers.targets.sites import unpack

# Ratios of a walk's weight to its threshold. Kernels compile them in, so they are plain constants.
PRUNE_BELOW, SURVIVOR_RATIO, ENRICH_ABOVE = 0.3, 0.5, 2.0
MOST_COPIES = 64


class TourTally(NamedTuple):
    """What a run of tours has found. `log_weights` and `values` have a column for each that reached full length."""

    log_weights: Floats
    values: Floats
    sums: Floats
    ends: Ints
    """The number of tours by the greatest length that they reached."""
    paths: Ints
    """For each of the first such tours, one of its walks, chosen by weight."""


def empty_tour_tally(steps: int, size: int, drawn: int) -> TourTally:
    paths = np.empty((drawn, steps + 1), np.int64)
    return TourTally(np.empty(size), np.empty((3, size)), empty_sums(steps), np.zeros(steps + 1, np.int64), paths)


def as_batch(walks: Walks, tally: TourTally, survivors: int, lengths: Ints, log_units: Floats) -> Batch:
    """Weights at the series' `lengths` were in the units exp(`log_units`)."""
    size, log_weights = len(tally.log_weights), tally.log_weights[:survivors] + log_units[-1]
    survival = np.cumsum(tally.ends[::-1])[::-1][lengths] / size
    series = (*summed_series(tally.sums[lengths], log_units - math.log(size)), survival)
    paths = unpack(tally.paths[:survivors]) @ walks.lattice.basis.T
    return Batch(size, log_weights, tally.values[:, :survivors], series, paths, log_weights[: len(paths)])


@lean_inlined
def add_walk(
    tally: TourTally, tour: int, log_weight: float, values: tuple[float, float, float], path: Ints, state: np.uint64
) -> np.uint64:
    """Add a walk of full length to its tour's total weight, which starts at −inf, and to its weighted means."""
    earlier = tally.log_weights[tour]
    if earlier == -math.inf:
        share, tally.log_weights[tour] = 1.0, log_weight
        tally.values[0, tour], tally.values[1, tour], tally.values[2, tour] = values
    else:
        ratio = math.exp(-abs(log_weight - earlier))
        share = (1.0 if log_weight > earlier else ratio) / (1 + ratio)
        tally.log_weights[tour] = max(log_weight, earlier) + math.log(1 + ratio)
        for row, value in enumerate(values):
            tally.values[row, tour] += share * (value - tally.values[row, tour])
    if tour < len(tally.paths):
        state, unit = random_unit(state)
        for length in range(len(path) if unit < share else 0):
            tally.paths[tour, length] = path[length]
    return state
