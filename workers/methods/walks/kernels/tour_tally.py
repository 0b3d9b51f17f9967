"""What the kernels that grow `tours` share: the bounds of population control, and the tally of a run."""

import math
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import lean_inlined, random_unit
from workers.methods.walks.kernels.measures import Values, empty_sums, totals_and_means
from workers.methods.walks.tally import Batch
from workers.targets.sites import unpack
from workers.targets.walks import Walks

# Ratios of a walk's weight to its threshold. Kernels compile them in, so they are plain constants.
PRUNE_BELOW, SURVIVOR_RATIO, ENRICH_ABOVE = 0.3, 0.5, 2.0
MOST_COPIES = 64


class TourTally(NamedTuple):
    """What a run of tours has found. `log_weights` and `values` have a column for each that reached full length."""

    log_weights: Floats
    values: Floats
    picked: Floats
    """The squared extension of one walk of each such tour, chosen by weight."""
    sums: Floats
    ends: Ints
    """The number of tours by the greatest length that they reached."""
    paths: Ints
    """For each of the first such tours, that walk."""


def empty_tour_tally(walks: Walks, size: int, drawn: int) -> TourTally:
    sites, found = walks.steps + 1, np.empty((walks.width + 2, size))
    ends, paths = np.zeros(sites, np.int64), np.empty((drawn, sites), np.int64)
    return TourTally(found[0], found[2:], found[1], empty_sums(walks, sites), ends, paths)


def as_batch(walks: Walks, tally: TourTally, survivors: int, lengths: Ints, log_units: Floats) -> Batch:
    """Weights at the series' `lengths` were in the units exp(`log_units`)."""
    size, log_weights = len(tally.log_weights), tally.log_weights[:survivors] + log_units[-1]
    survival = np.cumsum(tally.ends[::-1])[::-1][lengths] / size
    series = (*totals_and_means(tally.sums[lengths], log_units - math.log(size)), survival)
    paths = unpack(tally.paths[:survivors]) @ walks.lattice.basis.T
    return Batch(log_weights, tally.values[:, :survivors], tally.picked[:survivors], series, paths)


@lean_inlined
def add_walk(tally: TourTally, tour: int, log_weight: float, values: Values, path: Ints, state: np.uint64) -> np.uint64:
    """Add a walk of full length to its tour's total weight, which starts at −inf, and to its weighted means."""
    earlier = tally.log_weights[tour]
    if earlier == -math.inf:
        tally.log_weights[tour] = log_weight
        for row in range(len(tally.values)):
            tally.values[row, tour] = values[row]
    else:
        ratio = math.exp(-abs(log_weight - earlier))
        share = (1.0 if log_weight > earlier else ratio) / (1 + ratio)
        tally.log_weights[tour] = max(log_weight, earlier) + math.log(1 + ratio)
        for row in range(len(tally.values)):
            tally.values[row, tour] += share * (values[row] - tally.values[row, tour])
        state, unit = random_unit(state)
        if unit >= share:
            return state
    tally.picked[tour] = values[0]
    for length in range(len(path) if tour < len(tally.paths) else 0):
        tally.paths[tour, length] = path[length]
    return state
