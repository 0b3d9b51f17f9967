"""Tempering: the targets prior × likelihood^b, for an inverse temperature b, as a model for the SMC loop.

At each temperature step the particles move under the present b, and then gain the weight likelihood^(b' − b). Without
resampling this is annealed importance sampling (Neal 2001), and with it an SMC sampler (Del Moral, Doucet and
Jasra 2006). A pilot chooses the temperatures and tunes the moves; production keeps both frozen, so Ẑ is unbiased.
"""

from typing import Any, Generic, Protocol

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.smc import Particles


class Temperable(Protocol[Particles]):
    """A target with a prior to start from, a likelihood to raise to a `power`, and a move."""

    def start(self, size: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        """Draws at power 0, with log weights whose mean is Z there."""

    def select(self, particles: Particles, ancestors: Ints) -> Particles: ...

    def log_likelihood(self, particles: Particles) -> Floats: ...

    def move(self, particles: Particles, power: float, tuning: Any, rng: np.random.Generator) -> Particles:
        """A Markov move that keeps the target at `power`."""


class Ladder(Record):
    """A frozen schedule of temperatures and moves."""

    powers: Floats
    """The inverse temperatures, rising from 0."""
    tunings: tuple[Any, ...]
    """For the move at each power but the last. None means no move, as at power 0, where draws are exact."""


class Tempering(Generic[Particles]):
    """Follows a frozen ladder; step n of the loop is at `ladder.powers[n]`."""

    def __init__(self, target: Temperable[Particles], ladder: Ladder) -> None:
        self.target, self.ladder = target, ladder
        self.start, self.select = target.start, target.select

    def finished(self, particles: Particles, step: int) -> bool:
        return step == len(self.ladder.tunings)

    def advance(self, particles: Particles, step: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        power, following = self.ladder.powers[step - 1 : step + 1]
        if (tuning := self.ladder.tunings[step - 1]) is not None:
            particles = self.target.move(particles, float(power), tuning, rng)
        return particles, (following - power) * self.target.log_likelihood(particles)
