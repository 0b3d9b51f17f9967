"""Mergeable weighted means: the one accumulator behind every error bar.

For independent units with weights w and values h, μ = Σwh / Σw has the delta-method variance
Σw²(h − μ)² / (Σw)². With equal weights that is the usual variance of a mean; with a population's size as w and
its estimate as h, it pools replicates of unequal size. Sums are centred and rescaled, so that `1e9 + x`,
`1e200 * x` and log weights near −1e9 keep their error bars.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Bools, Floats, Ints
from workers.core.records import Record

# Values beyond this, or below its inverse, are rescaled, since their fourth powers would leave float64.
SAFE_MAGNITUDE = 1e60
# Values that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 1e-13
_FIGURES = ("log_weight_unit", "log_unit", "weight", "weight_squares", "mean", "cross", "squares")


class Mean(Record):
    """Every field but `count` has the shape of the values without their last axis, the units.

    Weights are held as multiples of exp(`log_weight_unit`), and values of exp(`log_unit`).
    """

    count: int
    log_weight_unit: Floats
    log_unit: Floats
    weight: Floats
    """Σw"""
    weight_squares: Floats
    """Σw²"""
    mean: Floats
    cross: Floats
    """Σw²(h − μ)"""
    squares: Floats
    """Σw²(h − μ)²"""
    keep: int
    extremes: Floats
    """w and h of the `keep` units with the largest |w (h − μ)|, for diagnostics: shape (2, ..., kept)."""

    @staticmethod
    def of(values: Floats, log_weights: Floats | None = None, log_unit: Any = 0.0, keep: int = 0) -> "Mean":
        """The mean of `values` × exp(`log_unit`) along the last axis. Values of weight zero are ignored."""
        shape, count = values.shape[:-1], values.shape[-1]
        if log_weights is None:
            weights, log_weight_unit = np.ones(1), np.zeros(())
            weight = weight_squares = np.full(shape, float(count))
        else:
            weights, log_weight_unit = exponentiate(log_weights)
            weight, weight_squares = weights.sum(axis=-1), _dot(weights, weights)
            if not weights.all():
                values = np.where(weights > 0, values, 0.0)
        values, log_unit = _rescaled(values, log_unit)
        total = values.sum(axis=-1) if log_weights is None else _dot(values, weights)
        mean = _ratio(total, weight)
        influence = values - mean[..., None]
        if log_weights is None:
            cross = np.zeros(shape)
        else:
            influence *= weights
            cross = _dot(influence, weights)
        squares = _dot(influence, influence)
        if count > 1 and (level := squares < (100 * _ROUNDING * mean) ** 2 * weight_squares).any():
            # The rounding of a long sum would pass for a spread among values that are all equal.
            mean = mean + level * _ratio(influence.sum(axis=-1), weight)
            influence = (values - mean[..., None]) * weights
            cross, squares = (influence * weights).sum(axis=-1), _dot(influence, influence)
        extremes = _largest(np.broadcast_to(weights, values.shape), values, influence, keep)
        # Rows may share their weights; adding zeros gives each its own copy of the sums.
        zeros = np.zeros(shape)
        units, weight_sums = (log_weight_unit + zeros, log_unit), (weight + zeros, weight_squares + zeros)
        return Mean(count, *units, *weight_sums, mean, cross, squares, keep, extremes)

    @staticmethod
    def of_logs(log_values: Floats, log_weights: Floats | None = None, keep: int = 0) -> "Mean":
        """The mean of exp(`log_values`)."""
        values, log_unit = exponentiate(log_values)
        return Mean.of(values, log_weights, log_unit, keep)

    @staticmethod
    def of_sums(
        count: int,
        centre: Floats | float,
        sums: Sequence[Floats],
        log_unit: Floats,
        values: Floats,
        keep: int,
        weighted: tuple[Floats, float, float, float] | None = None,
    ) -> "Mean":
        """From the `sums` Σwd, Σw²d and Σw²d² over `count` units, where d = h − `centre`. `values` are the h of those
        units that may be extremes. `weighted` holds their weights, the log of the weights' unit, Σw and Σw²."""
        (first, cross, squares), zeros = sums, np.zeros(values.shape[:-1])
        weights, log_weight_unit, weight, weight_squares = weighted or (np.ones(1), 0.0, count, count)
        shift = first / weight
        mean, squares = centre + shift, np.maximum(squares - shift * (2 * cross - shift * weight_squares), 0.0)
        influence = values - mean[..., None] if keep else values
        influence = influence * weights if weighted else influence
        extremes = _largest(np.broadcast_to(weights, values.shape), values, influence, keep)
        moments = weight + zeros, weight_squares + zeros, mean, cross - shift * weight_squares, squares
        return Mean(count, log_weight_unit + zeros, log_unit, *moments, keep, extremes)

    def merge(self, other: "Mean") -> "Mean":
        log_weight_unit = np.maximum(self.log_weight_unit, other.log_weight_unit)
        log_unit = np.maximum(self.log_unit, other.log_unit)
        a, b = self._in_units(log_weight_unit, log_unit), other._in_units(log_weight_unit, log_unit)
        weight = a.weight + b.weight
        # Stepping from the heavier side keeps a far mean of negligible weight from rounding the result.
        mean = np.where(
            a.weight >= b.weight,
            a.mean + (b.mean - a.mean) * _ratio(b.weight, weight),
            b.mean + (a.mean - b.mean) * _ratio(a.weight, weight),
        )
        cross, squares = np.zeros(mean.shape), np.zeros(mean.shape)
        for part in (a, b):
            shift = part.mean - mean
            cross += part.cross + shift * part.weight_squares
            squares += part.squares + shift * (2 * part.cross + shift * part.weight_squares)
        weights, values = np.concatenate([a.extremes, b.extremes], axis=-1)
        return Mean(
            a.count + b.count,
            log_weight_unit,
            log_unit,
            weight,
            a.weight_squares + b.weight_squares,
            mean,
            cross,
            np.maximum(squares, 0.0),
            self.keep,
            _largest(weights, values, weights * (values - mean[..., None]), self.keep),
        )

    @property
    def ess(self) -> Floats:
        """The effective number of units, (Σw)² / Σw²."""
        return _ratio(self.weight**2, self.weight_squares)

    @property
    def error(self) -> Floats:
        """The standard error of `mean`, in its units; NaN with fewer than two effective units."""
        ess = self.ess
        return np.sqrt(self.squares * _ratio(ess, ess - 1)) / np.where(ess > 1 + 1e-9, self.weight, np.nan)

    @property
    def tied(self) -> Bools:
        """Whether all units that count agree, but for rounding."""
        return ~(np.sqrt(self.squares) > _ROUNDING * np.abs(self.mean) * np.sqrt(self.weight_squares))

    @property
    def influences(self) -> Floats:
        """w (h − μ) of the kept units, as fractions of the root of `squares`."""
        weights, values = self.extremes
        return _ratio(weights * (values - self.mean[..., None]), np.sqrt(self.squares)[..., None])

    def with_last_axis(self) -> "Mean":
        """With a further axis of length 1 on its figures, so that they broadcast."""
        figures = {name: getattr(self, name)[..., None] for name in _FIGURES}
        return replace(self, **figures, extremes=self.extremes[..., None, :])

    def _in_units(self, log_weight_unit: Floats, log_unit: Floats) -> "Mean":
        w, h = (
            _exp_difference(self.log_weight_unit, log_weight_unit),
            _exp_difference(self.log_unit, log_unit),
        )
        return Mean(
            self.count,
            log_weight_unit,
            log_unit,
            self.weight * w,
            self.weight_squares * w**2,
            self.mean * h,
            self.cross * w**2 * h,
            self.squares * (w * h) ** 2,
            self.keep,
            self.extremes * np.stack([w, h])[..., None],
        )


def exponentiate(logs: Floats) -> tuple[Floats, Floats]:
    """exp(`logs`) as multiples of the largest along the last axis, and the log of that one."""
    largest = logs.max(axis=-1)
    shifted = logs - np.where(largest > -np.inf, largest, 0.0)[..., None]
    return np.exp(shifted, out=shifted), largest


def _rescaled(values: Floats, log_unit: Any) -> tuple[Floats, Floats]:
    """Bring rows of extreme size near 1. A row of zeros gets the unit zero, so that any other outranks it."""
    size = np.maximum(values.max(axis=-1), -values.min(axis=-1))
    scale = np.where((size > SAFE_MAGNITUDE) | ((size > 0) & (size < 1 / SAFE_MAGNITUDE)), size, 1.0)
    if (scale != 1).any():
        values = values / scale[..., None]
    return values, np.where(size == 0, -np.inf, log_unit + np.log(scale))


def _largest(weights: Floats, values: Floats, influence: Floats, keep: int) -> Floats:
    if keep == 0:
        return np.empty((2, *values.shape[:-1], 0))
    if values.shape[-1] <= keep:
        return np.stack([weights, values])
    sizes = np.abs(influence).reshape(-1, values.shape[-1])
    chosen = np.array([_top(row, keep) for row in sizes], np.intp).reshape(*values.shape[:-1], keep)
    return np.stack([np.take_along_axis(weights, chosen, -1), np.take_along_axis(values, chosen, -1)])


def _top(sizes: Floats, keep: int) -> Ints:
    """Where the `keep` largest are. `argpartition` is no use: it takes twenty times as long on tied values."""
    stride = max(1, keep // 32) if len(sizes) > 4 * keep else 1
    # A thinned sample gives a cut that about twice as many pass as are wanted.
    cut = np.sort(sizes[::stride])[-keep if stride == 1 else -2 * keep // stride]
    above = np.flatnonzero(sizes > cut)
    if len(above) > keep:
        return above[_top(sizes[above], keep)]
    chosen = np.append(above, np.flatnonzero(sizes == cut)[: keep - len(above)])
    return chosen if len(chosen) == keep else np.argsort(sizes)[-keep:]


def _dot(a: Floats, b: Floats) -> Floats:
    # Unlike a BLAS product, this gives the same bits whatever the number of threads.
    return np.einsum("...i,...i->...", a, b)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), 0.0)


def _exp_difference(logs: Floats, larger: Floats) -> Floats:
    return np.exp(logs - np.where(larger > -np.inf, larger, 0.0))
