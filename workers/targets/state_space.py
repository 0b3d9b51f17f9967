"""A state-space model, as a model for the SMC loop.

Step t draws x_t from q and gains the weight g(y_t | x_t) f(x_t | x_(t−1)) / q(x_t | x_(t−1)), where q is the
transition f itself unless there is a proposal (Gordon, Salmond and Smith 1993).
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from workers.arrays import Floats, Ints
from workers.errors import SpecError
from workers.language import Evaluator, Text, child_pointer, log_likelihoods
from workers.language.scope import suggestion
from workers.language.syntax import shorten
from workers.targets.markov import Chain, Inputs, State, take
from workers.targets.space import Points, Space

SERIES_NUMBERS = 100_000
"""Filtered means that a tally may hold. A longer series is reported at evenly spaced steps."""

Draw = Callable[[Space, np.random.Generator, int, Inputs], Points]


class StateSpace:
    def __init__(self, chain: Chain, observe: Mapping[str, Text]) -> None:
        self.chain = chain
        present = _presence(chain, observe)
        self.observed = np.any(list(present.values()), axis=0)
        self.length = len(self.observed)
        terms = log_likelihoods(chain.scope, observe, "/observe")
        self.likelihood = Evaluator(terms)
        try:
            at_zero = {name: observe[name] for name in observe if present[name][0]}
            self.first_likelihood = Evaluator(log_likelihoods(chain.first.scope, at_zero, "/observe"))
        except SpecError as error:
            advice = "Element 0 is scored at t = 0, where only the names in initial exist; or start it with null"
            raise SpecError(error.pointer, f"{error.detail}. {advice}") from None
        self.remembered = chain.remembered(term.node for term in terms)
        self.labels = chain.first.labels
        self.cost = chain.guided.cost + self.likelihood.cost + 4 + 1.5 * len(self.labels)
        """Rough nanoseconds for one particle and step."""
        stride = math.ceil(self.length * (len(self.labels) + 1) / SERIES_NUMBERS)
        self.reported_steps = np.arange(self.length - 1, -1, -stride)[::-1]

    def start(self, size: int, rng: np.random.Generator, draw: Draw = Space.draw) -> tuple[State, Floats]:
        points = draw(self.chain.first, rng, size, {"t": 0.0})
        log_likelihood = self.first_likelihood.log_sum({**points.values, "t": 0.0}, points.log_weight)
        return points.values, points.log_weight + log_likelihood

    def finished(self, particles: State, step: int) -> bool:
        return step == self.length - 1

    def select(self, particles: State, ancestors: Ints) -> State:
        return take(particles, self.remembered or list(particles)[:1], ancestors)

    def advance(
        self, particles: State, step: int, rng: np.random.Generator, draw: Draw = Space.draw
    ) -> tuple[State, Floats]:
        inputs = self.chain.inputs(particles, step)
        points = draw(self.chain.space(step), rng, _count(particles), inputs)
        values = particles | points.values
        return {name: values[name] for name in self.chain.first.shapes}, self._weigh(points, inputs, step)

    def log_unreachable(self, particles: State, step: int, rng: np.random.Generator) -> Floats:
        """Log increments for the part of `step` that lies where the proposal never goes."""
        inputs, space = self.chain.inputs(particles, step), self.chain.space(step)
        if not space.uncovered:
            return np.full(_count(particles), -np.inf)
        return self._weigh(space.missed(rng, _count(particles), inputs), inputs, step)

    def _weigh(self, points: Points, inputs: Inputs, step: int) -> Floats:
        if not self.observed[step]:
            return points.log_weight
        return points.log_weight + self.likelihood.log_sum(inputs | points.values, points.log_weight)


def _count(particles: State) -> int:
    return next(iter(particles.values())).shape[-1]


def _presence(chain: Chain, observe: Mapping[str, Text]) -> dict[str, np.ndarray]:
    """For each observed series, whether it has any value at each step."""
    present: dict[str, np.ndarray] = {}
    for name in sorted(observe):
        pointer, data = child_pointer("/observe", name), chain.scope.job.data
        if name not in data:
            raise SpecError(pointer, f"{shorten(name)} is not in data{suggestion(name, data)}")
        series = np.asarray(chain.scope.data(name).value)
        if not series.ndim:
            raise SpecError(pointer, f"{shorten(name)} is one number, but a series has a number or a row for each step")
        present[name] = ~np.isnan(series.reshape(len(series), -1)).all(axis=1)
        if len(series) != len(present[first := next(iter(present))]):
            lengths = f"{shorten(name)} has {len(series)} steps, but {shorten(first)} has {len(present[first])}"
            raise SpecError(pointer, f"{lengths}; fill the shorter with null")
        if len(series) > (limit := chain.scope.graph.limits.max_time_steps):
            raise SpecError(pointer, f"{shorten(name)} has {len(series):,} steps; the limit is {limit:,}")
    return present
