"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015), for a filter that remembers a single number.

Particles are kept in order of that number, so systematic resampling at every step inverts the filtering
distribution on an even grid. Offspring i then moves by the point frac(i α + shift) of a Kronecker sequence. With a
fresh uniform shift, each point is uniform and independent of its ancestor, so Ẑ stays unbiased; together they
fill the (ancestor, noise) space evenly, so its error falls almost as 1/N.
"""

import math
from functools import lru_cache

import numpy as np

from workers.arrays import Floats
from workers.models.markov import Inputs, State, take
from workers.models.space import Points, Space
from workers.models.state_space import StateSpace

# Fractions of quadratic irrationals, whose multiples avoid each other and the whole numbers.
_STRIDES = np.array([(1 + math.sqrt(5)) / 2, *np.sqrt([2, 3, 7, 11, 13])])
_EDGE = 2.0**-53


def obstacle(model: StateSpace) -> str | None:
    """Why the model cannot be run in this way, if it cannot."""
    chain = model.chain
    if sum(math.prod(chain.first.shapes[name]) for name in model.remembered) > 1:
        return "more than one number passes from each step to the next"
    if max(chain.first.dimension, chain.own.dimension) > len(_STRIDES):
        return f"a step draws more than {len(_STRIDES)} random numbers"
    return None


def ordered_cost(model: StateSpace) -> float:
    """Rough nanoseconds for one particle and step."""
    return model.cost + model.chain.guided.program("unit").cost - model.chain.guided.cost + 15


class Ordered:
    """Run it at threshold 1 with systematic resampling: it reorders particles, whose weights must be equal."""

    def __init__(self, model: StateSpace) -> None:
        self.model = model
        self.finished, self.select = model.finished, model.select

    def start(self, size: int, rng: np.random.Generator) -> tuple[State, Floats]:
        return self._sorted(*self.model.start(size, rng, _draw_evenly))

    def advance(self, particles: State, step: int, rng: np.random.Generator) -> tuple[State, Floats]:
        return self._sorted(*self.model.advance(particles, step, rng, _draw_evenly))

    def _sorted(self, state: State, logs: Floats) -> tuple[State, Floats]:
        if not self.model.remembered:
            return state, logs
        order = state[self.model.remembered[0]].ravel().argsort()
        return take(state, state, order), logs.take(order, mode="wrap")


def _draw_evenly(space: Space, rng: np.random.Generator, size: int, inputs: Inputs) -> Points:
    points = _multiples(space.dimension, size) + rng.random((space.dimension, 1))
    # Folding the circle into a tent keeps the points uniform, and makes any integrand periodic.
    points -= np.rint(points)
    np.abs(points, out=points)
    points *= 2 - 4 * _EDGE
    points += _EDGE
    return space.from_unit(points, inputs)


@lru_cache(maxsize=2)
def _multiples(dimension: int, size: int) -> Floats:
    return _STRIDES[:dimension, None] * np.arange(size) % 1
