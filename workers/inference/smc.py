"""The sequential Monte Carlo loop, which drives every sequential method.

Each step multiplies the weights by increments u. Resampling gives every particle the mean weight, so the mean
weight is at all times the product estimate Ẑ = Π_t Σ_i W^i_(t−1) u^i_t, which is unbiased at any threshold.
With threshold 0 this is sequential importance sampling, and with dynamic weighting in place of resampling it is
SDWIS. Del Moral, Doucet and Jasra (2006).
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count
from typing import Protocol, TypeVar

import numpy as np

from workers.arrays import Floats, Ints
from workers.stats.weights import Resampling, Weights

Particles = TypeVar("Particles")


class SequentialModel(Protocol[Particles]):
    """What the SMC loop needs of a problem: how particles start, move and are weighted."""

    def start(self, size: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        """The particles at step 0, and their log weights."""

    def finished(self, particles: Particles, step: int) -> bool:
        """Whether `step` was the last."""

    def select(self, particles: Particles, ancestors: Ints) -> Particles:
        """The particles at these ascending indices."""

    def advance(self, particles: Particles, step: int, rng: np.random.Generator) -> tuple[Particles, Floats | None]:
        """Make step 1, 2, …, in place if need be. Also gives log increments, or None if weights stay."""


Control = Callable[[Particles, Weights, int], tuple[Particles, Weights] | None]
"""What is done to the population after a step. It must keep the expected mean weight. None ends the run."""


def run_controlled(
    model: SequentialModel[Particles], size: int, rng: np.random.Generator, control: Control[Particles]
) -> Iterator[tuple[Particles, Weights]]:
    """Yield the weighted population at step 0, 1, …. Nothing is kept from past steps."""
    particles, logs = model.start(size, rng)
    weights = Weights(logs)
    for step in count():
        yield particles, weights
        if model.finished(particles, step) or not (controlled := control(particles, weights, step)):
            return
        particles, weights = controlled
        particles, increments = model.advance(particles, step + 1, rng)
        if increments is not None:
            weights = Weights(weights.logs + increments)


def run_smc(
    model: SequentialModel[Particles],
    size: int,
    rng: np.random.Generator,
    ess_threshold: float = 0.5,
    resampling: Resampling = "systematic",
) -> Iterator[tuple[Particles, Weights]]:
    """The loop, resampling when ESS / size falls below the threshold. It then ends early if every weight is zero."""

    def resample(particles: Particles, weights: Weights, step: int) -> tuple[Particles, Weights] | None:
        if ess_threshold > 0 and weights.log_mean == -math.inf:
            return None
        if ess_threshold == 0 or (ess_threshold < 1 and weights.ess >= ess_threshold * size):
            return particles, weights
        survivors = model.select(particles, weights.ancestors(size, rng, resampling))
        return survivors, Weights(np.full(size, weights.log_mean))

    return run_controlled(model, size, rng, resample)


def final_population(
    model: SequentialModel[Particles], size: int, rng: np.random.Generator, ess_threshold: float = 0.5
) -> tuple[Particles, Weights]:
    return deque(run_smc(model, size, rng, ess_threshold), maxlen=1)[0]
