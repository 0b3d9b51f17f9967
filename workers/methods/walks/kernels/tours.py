"""Tours: everything that grows, depth first, from one start (PERM; Grassberger 1997).

A walk of weight w and look-ahead weight p has the ratio u = w p / T to the threshold T of its next length. Below
`PRUNE_BELOW` it survives with probability u / `SURVIVOR_RATIO`, and its weight is divided by that. Above
`ENRICH_ABOVE` it is split into about u copies that share its weight. Neither changes the expected weight, so the
total that a tour brings to full length is unbiased for Z, and tours are independent. Without thresholds a tour is a
single walk.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import kernel_seed, lean, random_unit
from workers.methods.walks.kernels.tour_tally import (
    ENRICH_ABOVE,
    MOST_COPIES,
    PRUNE_BELOW,
    SURVIVOR_RATIO,
    TourTally,
    add_walk,
    as_batch,
    empty_tour_tally,
)
from workers.methods.walks.kernels.walker import (
    Walker,
    begin,
    best_fold,
    choose,
    keep_if_best,
    observe,
    place,
    record,
    retreat,
)
from workers.methods.walks.tally import Batch, series_lengths
from workers.targets.walks import Walks


class Control(NamedTuple):
    """The thresholds of pruning and enrichment, and by length the copies that wait to be grown."""

    decays: Floats
    """Weights are held as multiples of their length's threshold; this converts them to the next length's."""
    work_limit: int
    """Thresholds double whenever a tour has made this many more steps, which bounds the work of a tour whose
    thresholds are far too low. 0 turns pruning and splitting off."""
    weights: Floats
    copies: Ints


def run_tours(
    walks: Walks,
    walker: Walker,
    log_thresholds: Floats,
    work_limit: int,
    size: int,
    drawn: int,
    rng: np.random.Generator,
) -> Batch:
    """`log_thresholds` has an entry for each length, the first 0."""
    steps = walks.steps
    control = Control(np.exp(-np.diff(log_thresholds)), work_limit, np.empty(steps), np.zeros(steps, np.int64))
    tally, lengths = empty_tour_tally(walks, size, drawn), series_lengths(steps)
    batch = as_batch(walks, tally, _tours(walker, control, tally, kernel_seed(rng)), lengths, log_thresholds[lengths])
    return replace(batch, best=best_fold(walks, walker.best))


@lean
def _tours(walker: Walker, control: Control, tally: TourTally, state: np.uint64) -> int:
    begin(walker)
    weights, copies, steps = control.weights, control.copies, len(walker.nodes) - 1
    survivors = 0
    for _ in range(len(tally.log_weights)):
        length = longest = 0
        weights[0], copies[0] = control.decays[0], 1
        work, threshold = control.work_limit, 1.0
        tally.log_weights[survivors] = -math.inf
        while length >= 0:
            copies[length] -= 1
            state, edge, importance = choose(walker, length, state)
            factor = place(walker, length, edge)
            weight, tip, count = weights[length] * importance * factor, length + (factor > 0), 0
            if weight > 0:
                record(walker, tally.sums, tip, weight)
                longest = max(longest, tip)
                if tip == steps:
                    keep_if_best(walker)
                    log_weight = math.log(weight) + walker.nodes[tip]["residual"]
                    state = add_walk(tally, survivors, log_weight, observe(walker, tip), walker.positions, state)
                else:
                    weight *= control.decays[tip]
                    ratio = weight * walker.nodes[tip]["look_ahead"]
                    count = 1 if ratio > 0 else 0
                    if control.work_limit and ratio > ENRICH_ABOVE * threshold:
                        count = int(min(ratio / threshold, MOST_COPIES))
                        weight /= count
                    elif control.work_limit and 0 < ratio < PRUNE_BELOW * threshold:
                        state, unit = random_unit(state)
                        count = 1 if unit * SURVIVOR_RATIO * threshold < ratio else 0
                        weight *= SURVIVOR_RATIO * threshold / ratio
                    work -= 1
                    if work == 0:
                        work, threshold = control.work_limit, 2 * threshold
            if count:
                length, weights[tip], copies[tip] = tip, weight, count
                continue
            while length >= 0 and copies[length] == 0:
                length -= 1
            retreat(walker, tip, max(length, 0))
        tally.ends[longest] += 1
        survivors += tally.log_weights[survivors] > -math.inf
    return survivors
