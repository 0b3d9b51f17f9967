"""Splitting, as a model for the SMC loop: P(event) = Π_k P(score ≥ level_k | score ≥ level_(k−1)).

Each level weighs particles by 0 or 1. A few survivors then each grow a Markov chain inside the level, all of whose
states are kept: subset simulation (Au and Beck 2001), which is waste-free SMC (Dau and Chopin 2022). A search chooses
the levels and tunes a kernel for each; frozen, they give an unbiased Ẑ. A score is a target's log likelihood.
"""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.kernels import Kernel
from workers.stats.weights import Weights
from workers.targets.target import Particles, Target, Tempered

CHAIN_LENGTH = 10


class LevelSettings(Record):
    """How a search raises its levels."""

    kept: float = 0.15
    """The share of particles that should pass each level."""
    patience: int = 6
    """Rounds that it spends on a plateau of the score."""


LEVELS = LevelSettings()


@dataclass(frozen=True)
class Level(Tempered):
    """The reference where the score is at least `height`."""

    height: float = -math.inf

    def log_density(self, particles: Particles) -> Floats:
        return np.where(particles.log_likelihood >= self.height, particles.log_reference, -np.inf)


class Levels(Record):
    """What a search leaves for production to climb."""

    heights: Floats
    """Rising, to +inf for the event itself."""
    kernels: tuple[Kernel, ...]
    """For the moves inside each level but the last."""


class Splitting:
    """Run it at threshold 1. Step n of the loop is weighed by `levels.heights[n]`."""

    def __init__(self, score: Target, levels: Levels) -> None:
        self.score, self.levels = score, levels

    def start(self, size: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        return self._weighed(self.score.draw(size, rng), 0)

    def finished(self, particles: Particles, step: int) -> bool:
        return step == len(self.levels.kernels)

    def select(self, particles: Particles, ancestors: Ints) -> Particles:
        return particles.take(ancestors)

    def advance(self, particles: Particles, step: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        kernel, height = self.levels.kernels[step - 1], self.levels.heights[step - 1]
        return self._weighed(self._grown(particles, kernel, height, rng)[0], step)

    def _grown(
        self, particles: Particles, kernel: Kernel, height: float, rng: np.random.Generator, tuning: bool = False
    ) -> tuple[Particles, Kernel]:
        """As many particles again, as chains from an even sample of these."""
        chosen = Weights(np.zeros(particles.count)).ancestors(math.ceil(particles.count / CHAIN_LENGTH), rng)
        seeds = particles.take(rng.permutation(chosen))
        sweeps = list(islice(kernel.sweeps(Level(self.score, height=height), seeds, rng, tuning), CHAIN_LENGTH - 1))
        grown = Particles.joined([seeds, *(sweep.particles for sweep in sweeps)])
        return grown if grown.count == particles.count else grown.take(np.arange(particles.count)), sweeps[-1].kernel

    def _weighed(self, particles: Particles, step: int) -> tuple[Particles, Floats]:
        return particles, np.where(particles.log_likelihood >= self.levels.heights[step], 0.0, -np.inf)


class LevelSearch(Splitting):
    """Raises each level so that a fixed share passes. It gives up on a plateau, or below `log_floor`."""

    def __init__(self, score: Target, kernel: Kernel, log_floor: float) -> None:
        self.score, self.kernel, self.log_floor = score, kernel, log_floor
        self.log_probability, self.stalls = 0.0, 0
        self.heights, self.kernels = [-math.inf], list[Kernel]()

    @property
    def found(self) -> Levels:
        """They end at the event even if the search did not get there."""
        heights = [height for height in self.heights[1:] if height < math.inf]
        return Levels(np.array([*heights, math.inf]), (*self.kernels[1:], self.kernel)[: len(heights)])

    def finished(self, particles: Particles, step: int) -> bool:
        return self.heights[-1] == math.inf or self.stalls > LEVELS.patience or self.log_probability < self.log_floor

    def advance(self, particles: Particles, step: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        kernel = self.kernel.fitted(Level(self.score, height=self.heights[-1]), particles, rng)
        particles, self.kernel = self._grown(particles, kernel, self.heights[-1], rng, tuning=True)
        return self._weighed(particles, step)

    def _weighed(self, particles: Particles, step: int) -> tuple[Particles, Floats]:
        scores = np.sort(particles.log_likelihood)
        if scores[0] == scores[-1] < math.inf:
            self.stalls += 1
            return particles, np.zeros(len(scores))
        height = scores[int((1 - LEVELS.kept) * len(scores))]
        if scores[int((1 - LEVELS.kept / 2) * len(scores))] == math.inf:
            height = math.inf
        elif height == scores[0]:
            height = scores[scores > height][0]
        passed = particles.log_likelihood >= height
        # Ties can leave a level that removes next to nothing, which is a plateau too.
        self.stalls = self.stalls + 1 if passed.mean() > 0.95 else 0
        self.log_probability += math.log(passed.mean())
        self.heights.append(float(height))
        self.kernels.append(self.kernel)
        return particles, np.where(passed, 0.0, -np.inf)
