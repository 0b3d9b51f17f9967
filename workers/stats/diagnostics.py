"""Measures of how far a mean's largest terms decide its error bar: their Pareto shape, share and skewness."""

import math
from dataclasses import dataclass

import numpy as np

from workers.arrays import Bools, Floats
from workers.stats.mean import Mean


@dataclass(frozen=True)
class TailSettings:
    """When the largest terms of a mean count against its error bar."""

    infinite_variance: float = 0.5
    """The Pareto k from which variance is infinite."""
    useless: float = 0.7
    """The k of a useless estimate (Vehtari et al. 2024). The fit to a short tail is noisy, so only this counts."""
    shortest_judged: int = 30
    """A fit to fewer terms is only reported."""
    short: int = 100
    longest: int = 2048
    kept_in_all: int = 8192
    fewest_kept: int = 64
    """A tally keeps so many extreme terms in all, shared among its rows, but at least so many of each."""
    top_terms: int = 8
    top_share: float = 0.02
    """Under an infinite variance, the `top_terms` largest terms always hold a good share of the sum of squares. If
    they hold less than this they cannot upset the error bar, whatever shape is fitted."""
    rows_at_once: int = 8
    """Fits are costly, so the rows with the largest such shares are fitted first, and more only while some fail."""
    tame_ratio: float = 12.0
    fewest_tame: int = 2048
    """If none of so many terms is `tame_ratio` times their mean size, there is no tail to fear."""
    fewest_units: int = 8
    largest_skewness: float = 0.2
    """Of the estimate itself. For a rare event it is 1 / sqrt(hits), so this asks for 25 hits."""


TAILS = TailSettings()


class Influence:
    """How far the largest terms of each row of a mean decide its error bar."""

    def __init__(self, mean: Mean, measured_shares: Floats) -> None:
        """Where an error bar is wider than the samples' scatter, each term is that much less of it."""
        self._count = mean.count
        # Differences of rounding size have a tail too, but it says nothing about the estimate.
        self._varies = ~mean.tied
        self._terms = np.where(self._varies[:, None], mean.influences * measured_shares[:, None], 0.0)

    @property
    def skewed(self) -> Bools:
        skewness = np.abs((self._terms * self._terms * self._terms).sum(axis=-1))
        # Two standard deviations of this statistic under normal terms are allowed on top.
        return skewness > TAILS.largest_skewness + 2 * math.sqrt(6) / self._count

    def tails(self, rows: Bools) -> tuple[dict[int, float], Bools]:
        """The Pareto k of those `rows` that were worth a fit, and which rows have a heavy tail."""
        sizes = np.sort(np.abs(self._terms), axis=-1)
        shares = (sizes[:, -TAILS.top_terms :] ** 2).sum(axis=-1)
        ranked = [int(row) for row in np.argsort(-shares) if rows[row] and self._varies[row]]
        waiting = [row for row in ranked if shares[row] > TAILS.top_share] or ranked[:1]
        length = min(_fitted_length(self._count), sizes.shape[-1])
        limit = TAILS.infinite_variance if length >= TAILS.short else TAILS.useless
        shapes, heavy = {}, np.zeros(len(rows), bool)
        while waiting:
            batch, waiting = waiting[: TAILS.rows_at_once], waiting[TAILS.rows_at_once :]
            for row in batch:
                if (k := tail_shape(sizes[row], self._count)) is not None:
                    shapes[row] = k
                    heavy[row] = k > limit and shares[row] > TAILS.top_share and length >= TAILS.shortest_judged
            if not heavy[batch].any():
                break
        return shapes, heavy


def tail_length(rows: int) -> int:
    """How many extreme units to keep in each of `rows` rows, so that tallies stay small."""
    return max(TAILS.fewest_kept, min(TAILS.longest, TAILS.kept_in_all // max(rows, 1)))


def pareto_shape(tail: Floats) -> float | None:
    """The shape k of a generalised Pareto law for the excesses of an ascending `tail` over its first element.

    This is the profile-likelihood estimator of Zhang and Stephens (2009). None where the tail is flat.
    """
    excess = tail[1:] - tail[0] if len(tail) else tail
    excess = excess[excess > 1e-9 * tail[-1]] if len(excess) else excess
    if np.count_nonzero(np.diff(excess) > 1e-9 * tail[-1:]) < 3:
        return None
    points = 24
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    thetas = 1 / excess[-1] + spacing / (3 * excess[len(excess) // 4])
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    fit = len(excess) * (np.log(-thetas / shapes) - shapes)
    support = np.nan_to_num(np.exp(fit - np.nanmax(fit)))
    return float(np.log1p(-np.average(thetas, weights=support) * excess).mean())


def tail_shape(sizes: Floats, count: int) -> float | None:
    """Pareto k from the largest `sizes`, in ascending order, of `count` terms (Vehtari et al. 2024)."""
    tail = sizes[-1 - _fitted_length(count) :]
    shape = pareto_shape(tail)
    if shape is not None and len(tail) <= TAILS.shortest_judged:
        # A fit to a handful of terms is mostly noise. It is never judged, and is shrunk so as not to alarm readers.
        return shape * len(tail) / (len(tail) + 10)
    top = len(tail) // 6
    if shape is not None and shape > TAILS.infinite_variance and top >= 2 * TAILS.shortest_judged:
        # Terms from the side of a narrow peak look heavy-tailed. If the very largest level off, that fit is used.
        top_shape = pareto_shape(tail[-top:])
        if top_shape is None or top_shape < 0:
            return top_shape
    return shape


def borderline(pareto_k: float | None, count: int) -> bool:
    """Whether a k that passes is within noise of failing, by a one-sided test at the 5% level.

    It never is once the fitted tail has long had its full length, since more samples would then not settle it.
    """
    if pareto_k is None or pareto_k > TAILS.infinite_variance or _fitted_length(count // 2) == TAILS.longest:
        return False
    return pareto_k + 1.65 * (1 + pareto_k) / math.sqrt(max(1, _fitted_length(count))) > TAILS.infinite_variance


def _fitted_length(count: int) -> int:
    return int(min(count / 5, 3 * math.sqrt(count), TAILS.longest))
