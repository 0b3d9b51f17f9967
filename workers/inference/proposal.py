"""The one interface of importance proposals, and the weighted samples by which they are judged."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.inference.sobol import Scrambles
from workers.stats.diagnostics import TAILS
from workers.stats.weights import Weights
from workers.targets.target import Particles, Target

_BLOCK_NUMBERS = 200_000


class Proposal(Record):
    """A density that can be drawn from, in a transform's coordinates. A subclass gives `log_density` and `cost`, and
    `draw` or `transport`. Only one with `transport` can take quasi-random points."""

    @property
    def dimension(self) -> int:
        raise NotImplementedError

    @property
    def cost(self) -> float:
        """Rough nanoseconds to draw a point and find its density."""
        raise NotImplementedError

    @property
    def selectors(self) -> int:
        """Extra leading rows of the unit cube that `transport` takes, such as one to choose a component."""
        return 0

    def log_density(self, points: Floats) -> Floats:
        raise NotImplementedError

    def transport(self, unit: Floats) -> tuple[Floats, Floats]:
        """Points from the open unit cube, and the log density at each."""
        raise NotImplementedError

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent points in random order."""
        return self.transport(open_unit(self.selectors + self.dimension, count, rng))[0]

    def quasi_random(self, count: int, rng: np.random.Generator) -> Floats:
        """One scramble's first points, for `transport`."""
        return Scrambles(self.selectors + self.dimension, 1, int(rng.integers(2**62)), count).points(0, count)[0]

    def propose(self, target: Target, count: int, rng: np.random.Generator) -> Floats:
        return self.draw(count, rng)

    def log_weights(self, particles: Particles) -> Floats:
        """The log of target / proposal."""
        return particles.log_target() - self.log_density(particles.points)

    def sample(self, target: Target, count: int, rng: np.random.Generator, strict: bool = True) -> "Sample":
        """Independent weighted draws, made few enough at a time to stay in the cache."""
        block, points, logs = max(512, int(_BLOCK_NUMBERS / (target.dimension + self.cost / 20))), [], []
        for done in range(0, count, block):
            points.append(self.propose(target, min(block, count - done), rng))
            logs.append(self.log_weights(target.evaluate(points[-1], strict)))
        return Sample(np.hstack(points), np.hstack(logs))


@dataclass(frozen=True)
class Sample:
    """Points from a proposal, (dimension, n), with the log of target / proposal at each."""

    points: Floats
    log_weights: Floats
    ceiling: float = field(default=1.0, kw_only=True)
    """What points from elsewhere have shown the efficiency not to exceed."""

    @cached_property
    def weights(self) -> Weights:
        return Weights(self.log_weights)

    @property
    def efficiency(self) -> float:
        """The ESS per draw."""
        return min(self.weights.efficiency, self.ceiling)

    def witnessed(self, log_mean_weight: float) -> "Sample":
        """Given the mean weight at points of the target, E_q[w²] / Z, which shows a gap that q's own draws cannot."""
        return replace(self, ceiling=min(self.ceiling, math.exp(min(0.0, self.weights.log_mean - log_mean_weight))))

    @property
    def heavy_tailed(self) -> bool:
        """Whether a few weights hold enough of the variance to hint at a heavy tail."""
        excess = self.weights.normalised - 1 / len(self.log_weights)
        largest = np.partition(excess, -TAILS.top_terms)[-TAILS.top_terms :]
        return not largest @ largest < TAILS.top_share * (excess @ excess)

    def heaviest(self, count: int) -> "Sample":
        """Without points of weight zero, and with at most `count`."""
        chosen = np.flatnonzero(self.log_weights > -np.inf)
        if len(chosen) > count:
            chosen = chosen[np.argpartition(self.log_weights[chosen], -count)[-count:]]
        return Sample(self.points[:, chosen], self.log_weights[chosen])


def open_unit(rows: int, count: int, rng: np.random.Generator) -> Floats:
    return np.maximum(rng.random((rows, count)), 2.0**-54)
