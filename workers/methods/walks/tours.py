"""Tours: everything that grows, depth first, from one start (PERM; Grassberger 1997).

A walk of weight w and promise p has the standing u = w p / T, where T is the threshold of its next length. Below
`LIGHT` it survives with probability u / `REVIVED`, and its weight is divided by that; above `HEAVY` it is split into
about u copies that share its weight. Neither changes the expected weight, so the total that a tour brings to full
length is unbiased for Z, and tours are independent. Without thresholds a tour is a single walk.
"""

import math
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import kernel_seed, lean, random_unit
from workers.methods.walks.harvest import HEAVY, LIGHT, MOST_COPIES, REVIVED, Harvest, as_batch, empty_harvest, reap
from workers.methods.walks.tally import Batch, series_lengths
from workers.methods.walks.walker import Walker, begin, choose, observe, place, record, retreat
from workers.targets.lattices import Walks


class Control(NamedTuple):
    decays: Floats
    """Weights are held as multiples of their length's threshold; this converts them to the next length's."""
    patience: int
    """Thresholds double whenever a tour has made this many more steps, which bounds the work of a tour whose
    thresholds are far too low. 0 turns pruning and splitting off."""
    weights: Floats
    copies: Ints


def run_tours(
    walks: Walks,
    walker: Walker,
    log_thresholds: Floats,
    patience: int,
    size: int,
    drawn: int,
    rng: np.random.Generator,
) -> Batch:
    """`log_thresholds` has an entry for each length, the first 0."""
    steps = walks.steps
    control = Control(np.exp(-np.diff(log_thresholds)), patience, np.empty(steps), np.zeros(steps, np.int64))
    out, lengths = empty_harvest(steps, size, drawn), series_lengths(steps)
    return as_batch(walks, out, _tours(walker, control, out, kernel_seed(rng)), lengths, log_thresholds[lengths])


@lean
def _tours(walker: Walker, control: Control, out: Harvest, state: np.uint64) -> int:
    begin(walker)
    weights, copies, steps = control.weights, control.copies, len(walker.nodes) - 1
    survivors = 0
    for _ in range(len(out.log_weights)):
        length = longest = 0
        weights[0], copies[0] = control.decays[0], 1
        work, threshold = control.patience, 1.0
        out.log_weights[survivors] = -math.inf
        while length >= 0:
            copies[length] -= 1
            state, edge, odds = choose(walker, length, state)
            factor = place(walker, length, edge)
            weight, tip, count = weights[length] * odds * factor, length + (factor > 0), 0
            if weight > 0:
                record(walker, out.sums, tip, weight)
                longest = max(longest, tip)
                if tip == steps:
                    values = observe(walker)
                    log_weight = math.log(weight) + walker.tilt * values[2]
                    state = reap(out, survivors, log_weight, values, walker.positions, state)
                else:
                    weight *= control.decays[tip]
                    standing = weight * walker.nodes[tip]["promise"]
                    count = 1 if standing > 0 else 0
                    if control.patience and standing > HEAVY * threshold:
                        count = int(min(standing / threshold, MOST_COPIES))
                        weight /= count
                    elif control.patience and 0 < standing < LIGHT * threshold:
                        state, unit = random_unit(state)
                        count = 1 if unit * REVIVED * threshold < standing else 0
                        weight *= REVIVED * threshold / standing
                    work -= 1
                    if work == 0:
                        work, threshold = control.patience, 2 * threshold
            if count:
                length, weights[tip], copies[tip] = tip, weight, count
                continue
            while length >= 0 and copies[length] == 0:
                length -= 1
            retreat(walker, tip, max(length, 0))
        out.ends[longest] += 1
        survivors += out.log_weights[survivors] > -math.inf
    return survivors
