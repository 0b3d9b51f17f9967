"""The weights of one population, and resampling from them."""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from workers.arrays import Floats, Ints
from workers.stats.mean import exponentiate

Resampling = Literal["systematic", "stratified", "multinomial"]

MARKOV_MARGIN = 8.0
"""An unbiased estimate exceeds the truth by so many nats with a chance of at most exp(−8)."""
_CAPPED_SHARES = (0.0, 0.0003, 0.002)


class Weights:
    """Unnormalised log weights whose mean estimates Z. Nothing is computed until it is asked for."""

    def __init__(self, logs: Floats) -> None:
        self.logs = logs

    def __len__(self) -> int:
        return len(self.logs)

    @cached_property
    def _scaled(self) -> tuple[Floats, float, float]:
        weights, log_unit = exponentiate(self.logs)
        return weights, float(log_unit), float(weights.sum())

    @property
    def log_mean(self) -> float:
        _, log_unit, total = self._scaled
        if math.isnan(total):
            raise FloatingPointError("a log weight is NaN or +inf")
        return log_unit + math.log(total / len(self)) if total else -math.inf

    @cached_property
    def normalised(self) -> Floats:
        weights, _, total = self._scaled
        return weights / total if total else weights

    @cached_property
    def ess(self) -> float:
        weights, _, total = self._scaled
        return total**2 / float(weights @ weights) if total else 0.0

    @property
    def efficiency(self) -> float:
        """The ESS per draw."""
        return self.ess / len(self)

    @property
    def log_mean_bound(self) -> float:
        """A value that the log of the true mean weight is all but sure to exceed.

        However rough an unbiased estimate is, Markov's inequality keeps it from lying far above the truth. Capping the
        heaviest weights can only lower their mean, and may leave it far more certain.
        """
        logs, bound = np.sort(self.logs), -math.inf
        for share in _CAPPED_SHARES:
            weights = Weights(np.minimum(logs, logs[-1 - int(share * len(logs))]))
            if weights.ess:
                margin = 4.5 * math.sqrt(max(0.0, 1 / weights.ess - 1 / len(logs)))
                slack = MARKOV_MARGIN if margin > 0.9 else -math.log1p(-margin)
                bound = max(bound, weights.log_mean - slack - 1e-9 - 1e-14 * abs(weights.log_mean))
        return bound

    def average(self, values: Floats) -> Floats:
        """The weighted mean along the last axis. Values of weight zero are ignored."""
        weights, _, total = self._scaled
        sums = values @ weights
        if not np.isfinite(sums).all():
            sums = np.where(weights > 0, values, 0.0) @ weights
        return sums / (total or 1.0)

    def ancestors(self, count: int, rng: np.random.Generator, scheme: Resampling = "systematic") -> Ints:
        """`count` indices in ascending order, each expected in proportion to its weight."""
        edges = np.cumsum(self._scaled[0])
        edges /= edges[-1]
        if scheme == "multinomial":
            return np.searchsorted(edges, np.sort(rng.random(count)), side="right")
        # There is one point in each of `count` strata. Counting those under each edge beats searching for each.
        edges *= count
        edges += rng.random() if scheme == "systematic" else rng.random(count + 1)[edges.astype(np.intp)]
        below = np.minimum(edges.astype(np.intp), count)
        return np.cumsum(np.bincount(below, minlength=count + 1)[:count])

    def tempered(self, kept: float) -> "Weights":
        """Raised to the largest power, up to 1, that leaves an ESS of the share `kept` of those that are not zero.

        A fit to weights that are too uneven then moves a proposal part of the way.
        """
        return Weights(np.where(self.logs > -np.inf, temperature_step(self.logs, kept, 1.0) * self.logs, -np.inf))


def temperature_step(log_likelihood: Floats, kept: float, room: float) -> float:
    """The largest step in inverse temperature, up to `room`, that keeps the share `kept` of the ESS.

    Particles at −inf are lost at any step, so the share is of the others. The search is over the logarithm,
    since a needle can call for steps far below 1e-12.
    """
    alive = log_likelihood[log_likelihood > -np.inf]
    if not len(alive):
        return room
    alive = alive - alive.max()

    def keeps(step: float) -> bool:
        return Weights(step * alive).ess >= kept * len(alive)

    if keeps(room):
        return room
    low, high = math.log(1e-3) - math.log(-alive.min()), math.log(room)
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (middle, high) if keeps(math.exp(middle)) else (low, middle)
    return math.exp(low)
