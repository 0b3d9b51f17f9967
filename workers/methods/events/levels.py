"""Splitting, as a model for the SMC loop: P(event) = Π_k P(score ≥ level_k | score ≥ level_(k−1)).

Each level weighs particles by 0 or 1. A few survivors then each grow a Markov chain inside the level, all of whose
states are kept: subset simulation (Au and Beck 2001), which is waste-free SMC (Dau and Chopin 2022). Moves are
Crank–Nicolson steps y = √(1 − s²) x + s ε, which keep the normal law in any dimension, so a step is accepted just
when it stays inside (Papaioannou et al. 2015). A search chooses levels and steps; frozen, they give an unbiased Ẑ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.stats.weights import Weights
from workers.targets.event import Event

CHAIN_LENGTH = 10
KEPT = 0.15
ACCEPTANCE = 0.38
_SHORT = 0.15
_PATIENCE = 6
"""Rounds that a search spends on a plateau of the score."""


@dataclass(frozen=True)
class Scored:
    points: Floats
    scores: Floats

    def take(self, chosen: Ints) -> "Scored":
        return Scored(self.points.take(chosen, axis=1), self.scores[chosen])


class Mover:
    """Moves that keep N(0, spread²). Steps in all coordinates alternate with fresh draws of a few, which get past
    the corners and plateaus that hold steps back. With `tuning` they adapt, and are for pilots only."""

    def __init__(self, shape: Floats, renewal: float = 0.3, tuning: bool = False) -> None:
        self.shape, self.renewal, self.tuning = shape, renewal, tuning
        self.length, self.moves = 1.0, 0

    @property
    def steps(self) -> Floats:
        return np.minimum(self.length * self.shape, 1.0)

    def fit(self, points: Floats, spread: float = 1.0) -> None:
        """Take shorter steps along the coordinates that the points confine."""
        widths = points.std(axis=1) / spread
        # Copies of a few points would hide the width that is there, so the shape shrinks only gradually.
        widths = np.maximum(widths, self.shape / 20)
        self.shape = np.where(widths > 0.6, 1.0, widths)

    def step(
        self,
        walkers: Scored,
        score: Callable[[Floats], Floats],
        level: float,
        rng: np.random.Generator,
        spread: float = 1.0,
    ) -> Scored:
        dimension, count = walkers.points.shape
        self.moves += 1
        if self.tuning and self.length < _SHORT and dimension < count / 4:
            walkers = _slide(walkers, score, level, rng, spread)
        if renewing := self.renewal > 0 and self.moves % 2 == 0:
            points, shape = walkers.points.copy(), (math.ceil(self.renewal * dimension), count)
            points[rng.integers(dimension, size=shape), np.arange(count)] = spread * rng.standard_normal(shape)
        else:
            points, steps = rng.standard_normal((dimension, count)), self.steps[:, None]
            points *= spread * steps
            points += np.sqrt(1 - steps**2) * walkers.points
        scores = score(points)
        accepted = scores >= level
        if self.tuning:
            self._tune(renewing, float(accepted.mean()))
        return Scored(np.where(accepted, points, walkers.points), np.where(accepted, scores, walkers.scores))

    def _tune(self, renewing: bool, acceptance: float) -> None:
        factor = math.exp(3 * (acceptance - ACCEPTANCE))
        if not renewing:
            self.length = min(self.length * factor, 1 / self.shape.min(), 20)
        elif len(self.shape) < 4 or (self.renewal * len(self.shape) <= 1 and acceptance < 0.05):
            self.renewal = 0.0
        else:
            self.renewal = min(max(self.renewal * factor, 0.5 / len(self.shape)), 1.0)


def _slide(
    walkers: Scored, score: Callable[[Floats], Floats], level: float, rng: np.random.Generator, spread: float
) -> Scored:
    """Metropolis moves by the difference of two walkers, which follow a thin, slanting region (ter Braak 2006)."""
    dimension, count = walkers.points.shape
    first, second = (walkers.points.take(rng.permutation(count), axis=1) for _ in range(2))
    points = walkers.points + (first - second) * (2 * 0.1 ** rng.random(count) / math.sqrt(dimension))
    scores, rise = score(points), (points**2 - walkers.points**2).sum(axis=0) / (2 * spread**2)
    accepted = (scores >= level) & (rise < rng.standard_exponential(count))
    return Scored(np.where(accepted, points, walkers.points), np.where(accepted, scores, walkers.scores))


class Levels(Record):
    branch: int
    scales: Floats
    """Of the branch's margins."""
    heights: Floats
    """Rising, to +inf for the event itself."""
    steps: Floats
    """For the moves inside each level but the last: (levels − 1, dimension)."""
    renewals: Floats
    """The share of coordinates that those moves draw afresh."""


class Splitting:
    """Run it at threshold 1. Step n of the loop is weighed by `levels.heights[n]`."""

    def __init__(self, event: Event, levels: Levels) -> None:
        self.event, self.levels = event, levels
        self.score = partial(event.score, levels.branch, levels.scales)

    def start(self, size: int, rng: np.random.Generator) -> tuple[Scored, Floats]:
        points = rng.standard_normal((self.event.dimension, size))
        return self._weighed(Scored(points, self.score(points)), 0)

    def finished(self, particles: Scored, step: int) -> bool:
        return step == len(self.levels.steps)

    def select(self, particles: Scored, ancestors: Ints) -> Scored:
        return particles.take(ancestors)

    def advance(self, particles: Scored, step: int, rng: np.random.Generator) -> tuple[Scored, Floats]:
        mover = Mover(self.levels.steps[step - 1], self.levels.renewals[step - 1])
        return self._weighed(self.grow(particles, mover, self.levels.heights[step - 1], rng), step)

    def grow(self, particles: Scored, mover: Mover, level: float, rng: np.random.Generator) -> Scored:
        """As many particles again, as chains from an even sample of these."""
        size = len(particles.scores)
        seeds = Weights(np.zeros(size)).ancestors(math.ceil(size / CHAIN_LENGTH), rng)
        chain = [particles.take(rng.permutation(seeds))]
        for _ in range(CHAIN_LENGTH - 1):
            chain.append(mover.step(chain[-1], self.score, level, rng))
        points, scores = np.hstack([link.points for link in chain]), np.hstack([link.scores for link in chain])
        return Scored(points[:, :size], scores[:size])

    def _weighed(self, particles: Scored, step: int) -> tuple[Scored, Floats]:
        return particles, np.where(particles.scores >= self.levels.heights[step], 0.0, -np.inf)


class LevelSearch(Splitting):
    """Raises each level so that about the share KEPT passes. It gives up on a plateau, or below `log_floor`."""

    def __init__(self, event: Event, branch: int, scales: Floats, log_floor: float) -> None:
        super().__init__(event, Levels(branch, scales, np.empty(0), np.empty(0), np.empty(0)))
        self.mover = Mover(np.ones(event.dimension), tuning=True)
        self.log_floor, self.log_probability, self.stalls = log_floor, 0.0, 0
        self.heights, self.steps, self.renewals = [-math.inf], list[Floats](), list[float]()

    @property
    def found(self) -> Levels:
        """They end at the event even if the search did not get there."""
        heights = [height for height in self.heights[1:] if height < math.inf]
        steps = [*self.steps[1:], self.mover.steps][: len(heights)]
        renewals = [*self.renewals[1:], self.mover.renewal][: len(heights)]
        return replace(
            self.levels, heights=np.array([*heights, math.inf]), steps=np.array(steps), renewals=np.array(renewals)
        )

    def finished(self, particles: Scored, step: int) -> bool:
        return self.heights[-1] == math.inf or self.stalls > _PATIENCE or self.log_probability < self.log_floor

    def advance(self, particles: Scored, step: int, rng: np.random.Generator) -> tuple[Scored, Floats]:
        self.mover.fit(particles.points)
        return self._weighed(self.grow(particles, self.mover, self.heights[-1], rng), step)

    def _weighed(self, particles: Scored, step: int) -> tuple[Scored, Floats]:
        scores = np.sort(particles.scores)
        if scores[0] == scores[-1] < math.inf:
            self.stalls += 1
            return particles, np.zeros(len(scores))
        height = scores[int((1 - KEPT) * len(scores))]
        if scores[int((1 - KEPT / 2) * len(scores))] == math.inf:
            height = math.inf
        elif height == scores[0]:
            height = scores[scores > height][0]
        passed = particles.scores >= height
        # Ties can leave a level that removes next to nothing, which is a plateau too.
        self.stalls = self.stalls + 1 if passed.mean() > 0.95 else 0
        self.log_probability += math.log(passed.mean())
        self.heights.append(float(height))
        self.steps.append(self.mover.steps)
        self.renewals.append(self.mover.renewal)
        return particles, np.where(passed, 0.0, -np.inf)
