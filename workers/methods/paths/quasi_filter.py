"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015), for a filter that remembers up to five numbers.

Particles are put in order along a Hilbert curve through those numbers, so stratified resampling at every step
spreads evenly over the filtering distribution. Offspring i then moves by the point frac(i α + shift) of a Kronecker
sequence. With a fresh uniform shift, each point is uniform and independent of its ancestor, so Ẑ stays unbiased.
Together they fill the (ancestor, noise) space evenly, so its error falls faster than 1/√N: almost as 1/N for a state
of one number.
"""

import math

import numpy as np

from workers.arrays import Floats
from workers.compiled import kernel_seed
from workers.core import cost
from workers.inference.hilbert import hilbert_places
from workers.methods.paths.leaps import Summaries
from workers.methods.paths.quasi_kernels import KEY_BITS, Keys, append_ranks, kronecker_points, resample_in_order, weigh
from workers.stats.weights import Weights
from workers.targets.markov import State, take
from workers.targets.state_space import StateSpace

# Fractions of quadratic irrationals, whose multiples avoid each other and the whole numbers.
_STRIDES = np.array([(1 + math.sqrt(5)) / 2, *np.sqrt([2, 3, 7, 11, 13])]) % 1
_MOST_NUMBERS = 5
_SAMPLED = 61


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
    return model.step("unit").cost + (0.75 + remembered_numbers(model) / 4) * cost.RESAMPLING


class Islands:
    """`count` independent populations of one size, end to end in the arrays, which shares out the interpreter's time.

    Run it with `resample` as the loop's control. The loop is given each island's weights scaled to a mean of 1; its Ẑ
    is kept here instead.
    """

    def __init__(self, model: StateSpace, count: int, size: int) -> None:
        self.model, self.finished, self.select = model, model.finished, model.select
        self.step, self.log_z, self.summaries = 0, np.zeros(count), Summaries(model, count)
        self._weights, self._sums = np.empty((count, size)), np.empty((2 + len(model.labels), count))
        self._room = np.empty((3, size + 1), np.uint32), np.empty((2, 256), np.uint32)
        self._even = Weights(np.zeros(count * size))

    def start(self, size: int, rng: np.random.Generator) -> tuple[State, Floats]:
        return self._weighed(*self.model.start(size, rng, self._unit(self.model.chain.first.dimension, rng)))

    def advance(self, particles: State, step: int, rng: np.random.Generator) -> tuple[State, Floats]:
        self.step = step
        return self._weighed(*self.model.advance(particles, step, rng, self._unit(self.model.chain.own.dimension, rng)))

    def resample(
        self, rng: np.random.Generator, state: State, weights: Weights, step: int
    ) -> tuple[State, Weights] | None:
        if self.log_z.max() == -np.inf:
            return None
        ancestors, keys = np.empty(self._weights.shape, np.intp), self._keys(state).reshape(self._weights.shape)
        resample_in_order(keys, self._weights, self._sums[0], kernel_seed(rng), *self._room, ancestors)
        return self.select(state, ancestors.ravel()), self._even

    def _unit(self, dimension: int, rng: np.random.Generator) -> Floats:
        points = np.empty((dimension, *self._weights.shape))
        kronecker_points(_STRIDES, rng.random(points.shape[:2]), points)
        return points.reshape(dimension, self._weights.size)

    def _weighed(self, state: State, logs: Floats) -> tuple[State, Floats]:
        weights, sums = self._weights, self._sums
        logs, rows = _plain(logs).reshape(weights.shape), self.model.chain.first.flatten(state)
        largest = logs.max(axis=1)
        if not largest.max() < np.inf:
            raise FloatingPointError("a log weight is NaN or +inf")
        weigh(logs, largest, np.asarray(rows, float).reshape(len(rows), *weights.shape), weights, sums)
        gains = np.log(sums[0] / weights.shape[1]) + largest
        self.log_z = self.log_z + gains
        self.summaries.add_sums(self.step, self.log_z, sums[0], sums[1], sums[2:])
        if self.log_z.min() == -np.inf:
            if self.log_z.max() == -np.inf:
                return state, np.full(logs.size, -np.inf)
            # An island that has died counts as zero, and carries a copy of a living one to keep its place.
            kept = np.where(self.log_z == -np.inf, self.log_z.argmax(), np.arange(len(logs)))
            state = take(state, state, np.arange(logs.size).reshape(logs.shape)[kept].ravel())
            logs, gains, weights[:], sums[0] = logs[kept], gains[kept], weights[kept], sums[0, kept]
        return state, (logs - gains[:, None]).ravel()

    def _keys(self, state: State) -> Keys:
        """Sixteen bits for each particle's place along the curve. These sort ten times as fast as floats."""
        size = self._weights.size
        rows = [row for name in self.model.remembered for row in _plain(state[name]).reshape(-1, size)]
        keys, bits = np.zeros(size, np.uint16), KEY_BITS // max(len(rows), 1)
        # The curve's grid is coarse, so its cells are made to hold about equal numbers of particles.
        for row in rows:
            append_ranks(row, np.sort(row[:: max(1, size // _SAMPLED)]), 1.0 if len(rows) == 1 else 0.3, bits, keys)
        return hilbert_places(len(rows), bits).take(keys) if len(rows) > 1 else keys


def _plain(values: Floats) -> Floats:
    """In the one layout that the kernels are compiled for."""
    return np.require(values, float, ["C", "W"])
