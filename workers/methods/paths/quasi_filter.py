"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015), for a filter that remembers up to five numbers.

Particles are kept in order along a Hilbert curve through those numbers, so stratified resampling at every step
spreads evenly over the filtering distribution. Offspring i then moves by the point frac(i α + shift) of a Kronecker
sequence. With a fresh uniform shift, each point is uniform and independent of its ancestor, so Ẑ stays unbiased.
Together they fill the (ancestor, noise) space evenly, so its error falls faster than 1/√N: almost as 1/N for a state
of one number.
"""

import math
from functools import lru_cache

import numpy as np

from workers.arrays import Floats, Ints
from workers.core import cost
from workers.inference.hilbert import hilbert_places
from workers.methods.paths.leaps import Summaries
from workers.stats.mean import exponentiate
from workers.targets.markov import State, take
from workers.targets.state_space import StateSpace

# Fractions of quadratic irrationals, whose multiples avoid each other and the whole numbers.
_STRIDES = np.array([(1 + math.sqrt(5)) / 2, *np.sqrt([2, 3, 7, 11, 13])])
_EDGE = 2.0**-53
_MOST_NUMBERS = 5
_KEY_BITS = 16


def remembered_numbers(model: StateSpace) -> int:
    return sum(math.prod(model.shapes[name]) for name in model.remembered)


def obstacle(model: StateSpace) -> str | None:
    """Why the model cannot be run in this way, if it cannot."""
    chain = model.chain
    if remembered_numbers(model) > _MOST_NUMBERS:
        return f"more than {_MOST_NUMBERS} numbers pass from each step to the next"
    if max(chain.first.dimension, chain.own.dimension) > len(_STRIDES):
        return f"a step draws more than {len(_STRIDES)} random numbers"
    return None


def ordered_cost(model: StateSpace) -> float:
    """Rough nanoseconds for one particle and step."""
    return model.step("unit").cost + (1.5 + remembered_numbers(model) / 2) * cost.RESAMPLING


class Islands:
    """`count` independent populations of one size, end to end in the arrays, which shares out the interpreter's time.

    Run it at threshold 1 with stratified resampling. The loop is given each island's weights scaled to a mean of 1,
    so every island's strata fall on its own particles; its Ẑ is kept here instead.
    """

    def __init__(self, model: StateSpace, count: int) -> None:
        self.model, self.count = model, count
        self.finished, self.select = model.finished, model.select
        self.step, self.log_z, self.summaries = 0, np.zeros(count), Summaries(model, count)

    def start(self, size: int, rng: np.random.Generator) -> tuple[State, Floats]:
        return self._arranged(*self.model.start(size, rng, self._unit(self.model.chain.first.dimension, size, rng)))

    def advance(self, particles: State, step: int, rng: np.random.Generator) -> tuple[State, Floats]:
        self.step = step
        unit = self._unit(self.model.chain.own.dimension, next(iter(particles.values())).shape[-1], rng)
        return self._arranged(*self.model.advance(particles, step, rng, unit))

    def _unit(self, dimension: int, size: int, rng: np.random.Generator) -> Floats:
        points = _multiples(dimension, size // self.count) + rng.random((dimension, self.count, 1))
        # Folding the circle into a tent keeps the points uniform, and makes any integrand periodic.
        points -= np.rint(points)
        np.abs(points, out=points)
        points *= 2 - 4 * _EDGE
        points += _EDGE
        return points.reshape(dimension, size)

    def _arranged(self, state: State, logs: Floats) -> tuple[State, Floats]:
        size = len(logs) // self.count
        scaled, log_units = exponentiate(logs.reshape(self.count, size))
        gains = np.log(scaled.sum(axis=1) / size) + log_units
        self.log_z = self.log_z + gains
        self.summaries.add_weighted(self.step, self.log_z, scaled, self.model.chain.first.flatten(state))
        if self.model.remembered:
            rows = [row for name in self.model.remembered for row in state[name].reshape(-1, len(logs))]
            order = _places(rows).reshape(self.count, size).argsort(kind="stable")
        else:
            order = np.tile(np.arange(size), (self.count, 1))
        order += size * np.arange(self.count)[:, None]
        if self.log_z.min() == -np.inf:
            if self.log_z.max() == -np.inf:
                return state, np.full(len(logs), -np.inf)
            # An island that has died counts as zero, and carries a copy of a living one to keep its place.
            dead, living = self.log_z == -np.inf, self.log_z.argmax()
            order[dead], gains[dead] = order[living], gains[living]
        return take(state, state, order.ravel()), (logs.take(order) - gains[:, None]).ravel()


def _places(rows: list[Floats]) -> Ints:
    """Sixteen bits for each particle's place along the curve. These sort ten times as fast as floats."""
    if len(rows) == 1:
        return _ranks(rows[0], 1.0)
    # The grid is coarse, so its cells are made to hold about equal numbers of particles.
    bits, cells = _KEY_BITS // len(rows), np.zeros(len(rows[0]), np.uint16)
    for row in rows:
        cells <<= bits
        cells |= (_ranks(row, 0.3).view(np.uint16) ^ 0x8000) >> (_KEY_BITS - bits)
    return hilbert_places(len(rows), bits).take(cells)


def _ranks(values: Floats, width: float) -> Ints:
    """Sixteen bits that rise with the values, however long their tails. Half of their range goes to values within
    `width` times the spread of the middle."""
    sample = np.sort(values.ravel()[:: max(1, values.size // 61)])
    low, middle, high = sample[len(sample) // 8], sample[len(sample) // 2], sample[-1 - len(sample) // 8]
    offsets = values - middle
    offsets /= np.abs(offsets) + (width * (high - low) or 1.0)
    offsets *= 32767
    return offsets.astype(np.int16)


@lru_cache(maxsize=2)
def _multiples(dimension: int, size: int) -> Floats:
    return _STRIDES[:dimension, None, None] * np.arange(size) % 1
