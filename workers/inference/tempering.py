"""Tempering: the targets prior × likelihood^power, as a model for the SMC loop.

At each rung particles move under the present power b, and then gain the weight likelihood^(b' − b). Without
resampling this is annealed importance sampling (Neal 2001), and with it an SMC sampler (Del Moral, Doucet and
Jasra 2006). A pilot chooses the powers and tunes the moves; production keeps both frozen, so its Ẑ is unbiased.
"""

import math
from typing import Any, Generic, Protocol

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.smc import Particles
from workers.stats.weights import largest_rise


class Temperable(Protocol[Particles]):
    def start(self, size: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        """Draws at power 0, with log weights whose mean is Z there."""

    def select(self, particles: Particles, ancestors: Ints) -> Particles: ...

    def log_likelihood(self, particles: Particles) -> Floats: ...

    def move(self, particles: Particles, power: float, tuning: Any, rng: np.random.Generator) -> Particles:
        """A Markov move that keeps the target at `power`."""


class Tunable(Temperable[Particles], Protocol):
    """A target that tunes its own moves for `LadderSearch`."""

    def tune(
        self, particles: Particles, power: float, previous: Any, rng: np.random.Generator
    ) -> tuple[Particles, Any]:
        """In a pilot: move equally weighted particles, and give the plain data that `move` should use here."""


class Ladder(Record):
    powers: Floats
    """Rising from 0."""
    tunings: tuple[Any, ...]
    """For the move at each power but the last. None means no move, as at power 0, where draws are exact."""


class Tempering(Generic[Particles]):
    """Climbs a frozen ladder; step n of the loop is at `ladder.powers[n]`."""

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


class LadderSearch(Generic[Particles]):
    """Climbs to the power `top` in rungs that each keep the share `kept` of the ESS. Run it at threshold 1."""

    def __init__(self, target: Tunable[Particles], kept: float, top: float = 1.0, most_rungs: int = 1000):
        self.target, self.kept, self.top, self.most_rungs = target, kept, top, most_rungs
        self.start, self.select = target.start, target.select
        self.powers = [0.0]
        self.tunings: list[Any] = [None]

    @property
    def ladder(self) -> Ladder:
        return Ladder(np.array(self.powers), tuple(self.tunings))

    def finished(self, particles: Particles, step: int) -> bool:
        return self.powers[-1] >= self.top

    def advance(self, particles: Particles, step: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        power = self.powers[-1]
        if step > 1:
            particles, tuning = self.target.tune(particles, power, self.tunings[-1], rng)
            self.tunings.append(tuning)
        log_likelihood = self.target.log_likelihood(particles)
        room = self.top - power
        rise = room if step >= self.most_rungs else largest_rise(log_likelihood, self.kept, room)
        self.powers.append(self.top if rise == room else max(power + rise, math.nextafter(power, math.inf)))
        return particles, (self.powers[-1] - power) * log_likelihood
