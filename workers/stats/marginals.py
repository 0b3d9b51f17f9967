"""A mergeable sketch of each variable's distribution, for standard deviations and quantiles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from workers.arrays import Floats
from workers.core.records import Record
from workers.stats.weights import Weights

REPORTED = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
# Levels crowd into the tails, where a quantile function bends most.
_LEVELS = np.unique(np.concatenate([ndtr(np.linspace(-4, 4, 120)), REPORTED, [0, 1]]))
# Sorting costs more than sampling, so a large chunk's quantiles come from its first values only.
_MOST_SORTED = 40_000


class Marginals(Record):
    log_weight: float
    means: Floats
    variances: Floats
    quantiles: Floats
    """Shape (variables, levels)."""

    @staticmethod
    def of(values: Floats, weights: Weights) -> "Marginals | None":
        """From `values` (variables, n). None if no point has any weight."""
        if weights.log_mean == -math.inf:
            return None
        means = weights.average(values)
        variances = weights.average((values - means[:, None]) ** 2)
        chosen = np.flatnonzero(weights.normalised > 0)[: max(2000, _MOST_SORTED // len(values))]
        quantiles = np.array([_quantiles(row[chosen], weights.normalised[chosen]) for row in values])
        return Marginals(weights.log_mean + math.log(len(weights)), means, variances, quantiles)

    def merge(self, other: "Marginals") -> "Marginals":
        log_weight = float(np.logaddexp(self.log_weight, other.log_weight))
        share = math.exp(other.log_weight - log_weight)
        gap = other.means - self.means
        variances = (1 - share) * (self.variances + share * gap**2) + share * other.variances
        quantiles = np.array([_mixed(a, b, share) for a, b in zip(self.quantiles, other.quantiles, strict=True)])
        return Marginals(log_weight, self.means + share * gap, variances, quantiles)

    def summary(self, names: Sequence[str]) -> dict[str, Any]:
        reported = self.quantiles[:, np.searchsorted(_LEVELS, REPORTED)].tolist()
        return {
            name: {"sd": math.sqrt(variance), "quantiles": dict(zip(map(str, REPORTED), row, strict=True))}
            for name, variance, row in zip(names, self.variances, reported, strict=True)
        }


def _quantiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return values[order[np.searchsorted(reached[:-1], _LEVELS * reached[-1])]]


def _mixed(first: Floats, second: Floats, share: float) -> Floats:
    knots = np.concatenate([first, second])
    # A knot just below each one keeps the jump at an atom, so that a discrete variable stays discrete.
    knots = np.sort(np.concatenate([knots, np.nextafter(knots, -np.inf)]))
    levels = (1 - share) * np.interp(knots, first, _LEVELS, left=0) + share * np.interp(knots, second, _LEVELS, left=0)
    return np.interp(_LEVELS, levels, knots)
