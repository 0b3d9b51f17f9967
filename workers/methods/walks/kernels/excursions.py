"""The most compact walks, counted by excursions of a Markov chain from those that growth can reach.

Growth seldom finds walks whose level is above some gate. Let π be the weight under which the `chain` is stationary.
By Kac's formula, the π of any set above the gate is the sum, over the walks x at or below it, of π(x) times the
expected visits to that set by a chain that starts from x, until it first is at or below the gate again. Tours supply
weighted x. So the counts are absolute and unbiased, there is no burn-in, and tours stay independent.
"""

import math
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import inner, lean_inlined, random_unit
from workers.methods.walks.kernels.chain import Chain, load, trace, wander
from workers.methods.walks.kernels.level_tally import CUTS, MOVES, LevelTally, deposit
from workers.methods.walks.kernels.measures import Values, add_moments, gyration_at
from workers.methods.walks.kernels.tour_tally import MOST_COPIES, TourTally
from workers.targets.sites import extension


class Excursions(NamedTuple):
    """A chain, and how often tours launch it."""

    chain: Chain
    gate: int
    """The highest level that growth counts."""
    launches: float
    """For each unit of π at the gate. Most end at once, since their first move does not rise."""
    most_moves: int
    """Excursions are cut off once a tally has so many moves, so that a chunk ends in good time."""
    beta: float
    metric: tuple[float, float]
    positions: Ints
    moments: Floats


@inner
def launch(
    excursions: Excursions,
    tally: TourTally,
    levels: LevelTally,
    start: Ints,
    level: int,
    weight: float,
    state: np.uint64,
) -> np.uint64:
    """Run the excursions from one grown walk, which stands for `weight` walks."""
    chain, gate, counters = excursions.chain, excursions.gate, levels.counters
    mass = weight / chain.counts[level]
    # Few moves rise by several levels, so walks further below the gate are tried less often.
    expected = excursions.launches * min(mass, MOST_COPIES) / (1 + (gate - level) ** 4 / 16)
    state, unit = random_unit(state)
    remaining, period = int(expected + unit), 2 * len(start)
    while remaining:
        load(chain, start)
        state, reached, moves = wander(chain, level, remaining, gate + 1, gate, 1.0, state)
        remaining, counters[MOVES] = remaining - moves, counters[MOVES] + moves
        # Measuring takes a whole pass over the walk, so it is done once a period, from a random phase.
        state, unit = random_unit(state)
        wait = int(unit * period)
        while reached > gate:
            if counters[MOVES] > excursions.most_moves:
                counters[CUTS] += 1
                return state
            state, reached, moves = wander(chain, reached, wait, np.int64(0), gate, 1.0, state)  # type: ignore[arg-type]
            counters[MOVES], wait = counters[MOVES] + moves, period
            if reached > gate:
                values, share = _observe(excursions, reached), period * mass / expected
                log_factor = math.log(chain.counts[reached]) + excursions.beta * reached
                state = deposit(tally, levels, reached, share, log_factor, values, excursions.positions, state)
    return state


@lean_inlined
def _observe(excursions: Excursions, contacts: int) -> Values:
    positions, moments, metric = excursions.positions, excursions.moments, excursions.metric
    trace(excursions.chain, positions)
    for length in range(1, len(moments)):
        add_moments(moments, length, positions[length], metric)
    gyration = gyration_at(moments, len(positions) - 1, metric)
    return extension(positions[-1], metric), gyration, float(contacts), 0.0, 0.0, float(contacts * contacts)
