"""A mergeable sketch of each quantity's distribution, for standard deviations and quantiles."""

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
_NUMBERS_A_BLOCK = 65_536


class Marginals(Record):
    """The mean, variance and quantiles of each quantity, in a form that merges."""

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
        blocks = _blocks(len(values), len(chosen))
        quantiles = np.vstack([_quantiles(values[rows][:, chosen], weights.normalised[chosen]) for rows in blocks])
        return Marginals(weights.log_mean + math.log(len(weights)), means, variances, quantiles)

    def merge(self, other: "Marginals") -> "Marginals":
        log_weight = float(np.logaddexp(self.log_weight, other.log_weight))
        share = math.exp(other.log_weight - log_weight)
        gap = other.means - self.means
        variances = (1 - share) * (self.variances + share * gap**2) + share * other.variances
        blocks = _blocks(len(gap), 2 * len(_LEVELS))
        quantiles = np.vstack([_mixed(self.quantiles[rows], other.quantiles[rows], share) for rows in blocks])
        return Marginals(log_weight, self.means + share * gap, variances, quantiles)

    def summary(self, names: Sequence[str]) -> dict[str, Any]:
        reported = self.quantiles[:, np.searchsorted(_LEVELS, REPORTED)].tolist()
        return {
            name: {"sd": math.sqrt(variance), "quantiles": dict(zip(map(str, REPORTED), row, strict=True))}
            for name, variance, row in zip(names, self.variances, reported, strict=True)
        }


def _blocks(rows: int, columns: int) -> list[slice]:
    """As many rows at a time as stay in the cache."""
    step = max(1, _NUMBERS_A_BLOCK // columns)
    return [slice(start, start + step) for start in range(0, rows, step)]


def _quantiles(values: Floats, weights: Floats) -> Floats:
    count = len(weights)
    if weights.min() == weights.max():
        return np.sort(values)[:, np.searchsorted(np.arange(1, count), _LEVELS * count)]
    order = np.argsort(values)
    reached = np.cumsum(weights[order], axis=1)
    places = np.searchsorted(_in_sequence(reached / reached[:, -1:]), _in_sequence(np.tile(_LEVELS, (len(values), 1))))
    return np.take_along_axis(values, order.ravel()[places].reshape(len(values), -1), axis=1)


def _mixed(first: Floats, second: Floats, share: float) -> Floats:
    """Each cdf is linear between its knots. Equal knots make a jump, so that a discrete variable stays discrete."""
    count, both = len(_LEVELS), np.hstack([first, second])
    order = np.argsort(both, kind="stable")
    starts = 2 * count * np.arange(len(both))[:, None]
    knots, in_second = both.take(order + starts), order >= count
    own = order - count * in_second
    passed = np.arange(2 * count) - own  # knots of the other sketch
    before, after, offset = np.maximum(passed - 1, 0), np.minimum(passed, count - 1), starts + count * ~in_second
    low, high = both.take(offset + before), both.take(offset + after)
    with np.errstate(all="ignore"):
        way = np.fmin(np.fmax((knots - low) / (high - low), 0), 1)
    other = _LEVELS[before] + way * (_LEVELS[after] - _LEVELS[before])
    levels = other + np.where(in_second, share, 1 - share) * (_LEVELS[own] - other)
    wanted = _in_sequence(np.tile(_LEVELS, (len(both), 1)))
    return np.interp(wanted, _in_sequence(levels), knots.ravel()).reshape(first.shape)


def _in_sequence(levels: Floats) -> Floats:
    """Rows of levels from 0 to 1 as one rising sequence, so that one search serves all rows."""
    return (levels + 2 * np.arange(len(levels))[:, None]).ravel()
