"""A smooth map for each axis, z = g(logit u), trained by matching moments.

g is a monotone cubic spline that goes on as a straight line, so z has exponential tails: heavier than any normal
law's, which keeps weights bounded. Unlike the steps of VEGAS (Lepage 1978), a smooth map keeps the fast rate of
quasi-Monte Carlo. If weights w leave the normal score n of an axis with the density φ(n) (1 + Σ c_k h_k(n)), for
Hermite polynomials h_k, then moving n by Σ c_k h_(k−1)(n) / √k evens them out to first order.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import expit, log_ndtr, ndtri

from workers.arrays import Floats, Ints, log_standard_normal
from workers.compiled import compiled
from workers.inference.proposal import Proposal, Sample
from workers.language import elementwise
from workers.stats.weights import Weights

_REACH, _SPACING = 9.0, 0.5
_KNOTS = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
_SCORES = ndtri(expit(_KNOTS))
_SCORE_SLOPES = expit(_KNOTS) * expit(-_KNOTS) / np.exp(log_standard_normal(_SCORES[None]))
_FITTED_SCORES = 2.5  # few points lie beyond, so polynomials are not trusted there
_GUARDED_SHARE, _GUARDED_SPREAD = 0.01, 1.3
_SMALLEST_GROUP = 6


class AxisMap(Proposal):
    """A separate map for each axis of the unit cube, then a rotation."""

    values: Floats
    """z at each knot, (dimension, knots)."""
    slopes: Floats
    """dz/dn there, for the normal score n of u."""
    rotation: Floats | None = None
    """An orthogonal matrix that turns the mapped axes into the latent ones."""

    @staticmethod
    def normal(centres: Floats, scales: Floats, rotation: Floats | None = None) -> "AxisMap":
        return AxisMap(centres[:, None] + scales[:, None] * _SCORES, np.outer(scales, np.ones(len(_KNOTS))), rotation)

    @staticmethod
    def fitted(sample: Sample, rotation: Floats | None = None) -> "AxisMap":
        """A normal law on each axis; the standard one where the sample shows too little."""
        weights, dimension = sample.weights, len(sample.points)
        if weights.ess < 20 + 4 * dimension:
            return AxisMap.normal(np.zeros(dimension), np.ones(dimension), rotation)
        points = sample.points if rotation is None else rotation.T @ sample.points
        centres = weights.average(points)
        return AxisMap.normal(centres, np.sqrt(weights.average((points - centres[:, None]) ** 2)) + 1e-14, rotation)

    @property
    def dimension(self) -> int:
        return len(self.values)

    @property
    def cost(self) -> float:
        return 9 * self.dimension + (0 if self.rotation is None else 0.06 * self.rotation.size) + 5

    @cached_property
    def _cubics(self) -> Floats:
        """Coefficients in each cell, (dimension, cells + 2, 4), with a straight line at either end."""
        rises = np.maximum(np.diff(self.values), 1e-300)
        slopes = self.slopes * _SCORE_SLOPES * _SPACING
        # A slope within three times both neighbouring rises keeps the cubics increasing (Fritsch and Carlson).
        slopes[:, :-1] = np.minimum(slopes[:, :-1], 2.5 * rises)
        slopes[:, 1:] = np.minimum(slopes[:, 1:], 2.5 * rises)
        left, right = slopes[:, :-1], slopes[:, 1:]
        cubics = np.zeros((len(rises), len(_KNOTS) + 1, 4))
        cubics[:, 1:, 0], cubics[:, 1:, 1] = self.values, slopes
        cubics[:, 1:-1, 2], cubics[:, 1:-1, 3] = 3 * rises - 2 * left - right, left + right - 2 * rises
        cubics[:, 0, 0], cubics[:, 0, 1] = self.values[:, 0] - slopes[:, 0], slopes[:, 0]
        return cubics

    def transport(self, unit: Floats) -> tuple[Floats, Floats]:
        logits = elementwise.logit(unit)
        densities = np.ones((-(-len(unit) // 8), unit.shape[1]))
        _map_in_place(self._cubics, logits, np.ascontiguousarray(unit), densities)
        return logits if self.rotation is None else self.rotation @ logits, elementwise.log(densities).sum(axis=0)

    def log_density(self, points: Floats) -> Floats:
        turned = points if self.rotation is None else self.rotation.T @ points
        logits, slopes = np.empty(turned.shape), np.empty(turned.shape)
        _invert(self._cubics, np.ascontiguousarray(turned), logits, slopes)
        return -(np.abs(logits) + 2 * np.log1p(np.exp(-np.abs(logits))) + np.log(slopes)).sum(axis=0)

    def widened(self, amount: float) -> "AxisMap":
        """With `amount` of extra width, in quadrature, shared among the axes by how far each has been moved."""
        factors = 1 + amount * self._moved[:, None] / np.linalg.norm(self._moved)
        return self._after(factors * _SCORES, factors)

    def guarded(self) -> "AxisMap":
        """With tails that spread faster than the bulk, from a point that every scramble reaches.

        Training sees too few points there to be trusted. And weights that stayed level until a tail which few
        scrambles reach would give skewed errors.
        """
        onset = -ndtri(_GUARDED_SHARE * self._moved.max() / self._moved.sum())
        middle, shoulder = len(_KNOTS) // 2, np.searchsorted(_SCORES, 1.8)
        rises = np.abs(self.values[:, [-1 - shoulder, shoulder]] - self.values[:, [middle]]) / _SCORES[shoulder]
        floors = (
            _GUARDED_SPREAD
            * np.where(_SCORES < 0, rises[:, :1], rises[:, 1:])
            * (np.abs(_SCORES) - onset + 0.7).clip(0, 1)
        )
        added = np.maximum(floors - self.slopes, 0)
        shifts = np.cumsum((added[:, 1:] + added[:, :-1]) / 2 * np.diff(_SCORES), axis=1)
        shifts = np.pad(shifts, ((0, 0), (1, 0)))
        return replace(self, values=self.values + shifts - shifts[:, [middle]], slopes=self.slopes + added)

    @cached_property
    def _moved(self) -> Floats:
        return np.abs(self.values - _SCORES).mean(axis=1).clip(1e-3, 1)

    def improved(self, unit: Floats, weights: Weights, groups: Ints, degree: int, stride: float) -> "AxisMap":
        """One step, `stride` times as long as `weights` at the points `unit` ask. `groups` labels similar axes."""
        excess = weights.normalised - 1 / len(weights)
        moments = np.array([h @ excess for h in _hermite(ndtri(unit), degree + 1)][1:])
        moments = _shrunk(moments, math.sqrt(excess @ excess), groups)
        variances = np.maximum(1 + math.sqrt(2) * moments[1] - moments[0] ** 2, 0.05)
        shifts, scales = stride * moments[0, :, None], (variances[:, None] ** (stride / 2)).clip(0.2, 3)
        # Shape is corrected only once position and width are nearly right.
        shapes = moments[2:].T * (np.hypot(moments[0], moments[1]) < 0.25)[:, None]
        fitted = _SCORES / (1 + (_SCORES / (1.3 * _FITTED_SCORES)) ** 8) ** (1 / 8)
        basis = np.array([h / math.sqrt(k + 1) for k, h in enumerate(_hermite(fitted, degree))]).reshape(degree, -1)[2:]
        bends, bend_slopes = shapes @ basis, shapes @ np.gradient(basis, _SCORES, axis=1, edge_order=2)
        damping = 0.4 / np.maximum(np.abs(bend_slopes).max(axis=1, keepdims=True), 0.4)
        return self._after(shifts + scales * (_SCORES + damping * bends), scales * (1 + damping * bend_slopes))

    def _after(self, scores: Floats, score_slopes: Floats) -> "AxisMap":
        """This map applied to other normal `scores` in place of its knots' own. It is straight in n beyond them."""
        inside = scores.clip(_SCORES[0], _SCORES[-1])
        positions = (log_ndtr(inside) - log_ndtr(-inside) + _REACH) / _SPACING
        cells = positions.astype(np.intp).clip(0, len(_KNOTS) - 2)
        widths = np.diff(_SCORES)[cells]
        t = (inside - _SCORES[cells]) / widths
        start, end, left, right = (
            np.take_along_axis(a, cells + i, 1) for a in (self.values, self.slopes) for i in (0, 1)
        )
        mean = (end - start) / widths
        left, right = np.minimum(left, 2.5 * mean), np.minimum(right, 2.5 * mean)
        square, cube = 3 * mean - 2 * left - right, left + right - 2 * mean
        slopes = np.maximum(left + t * (2 * square + 3 * t * cube), 1e-14)
        values = start + widths * t * (left + t * (square + t * cube)) + slopes * (scores - inside)
        return replace(self, values=values, slopes=slopes * score_slopes)


def _hermite(x: Floats, count: int) -> Iterator[Floats]:
    """The first orthonormal polynomials of a standard normal."""
    before, current = np.zeros_like(x), np.ones_like(x)
    for degree in range(1, count):
        yield current
        before, current = current, (x * current - math.sqrt(degree - 1) * before) / math.sqrt(degree)
    yield current


def _shrunk(moments: Floats, noise: float, groups: Ints) -> Floats:
    """Drop what noise explains. Elements of one vector often behave alike, so they pool their evidence."""
    pooled = np.zeros_like(moments)
    for group in np.flatnonzero(np.bincount(groups) >= _SMALLEST_GROUP):
        members = moments[:, groups == group]
        centre = np.median(members, axis=1, keepdims=True)
        offsets = (members - centre).clip(-4 * noise, 4 * noise)
        outliers = np.abs(offsets) >= 4 * noise
        centre += offsets.mean(axis=1, keepdims=True)
        kept = np.maximum(0, 1 - 1.2 * noise**2 / np.maximum((offsets**2).mean(axis=1, keepdims=True), 1e-300))
        common = _beyond(centre, noise / math.sqrt(members.shape[1]))
        pooled[:, groups == group] = np.where(outliers, members, common + kept * (members - centre))
    return np.where(np.bincount(groups)[groups] >= _SMALLEST_GROUP, pooled, _beyond(moments, noise))


def _beyond(estimates: Floats, noise: float) -> Floats:
    return estimates * np.maximum(0, 1 - 2 * noise**2 / np.maximum(estimates**2, 1e-300))


@compiled
def _map_in_place(cubics: Floats, logits: Floats, unit: Floats, densities: Floats) -> None:
    """Turn logits into z. Densities are multiplied over eight axes to a row, which cannot overflow."""
    for axis in range(len(logits)):
        cubic, row, u, density = cubics[axis], logits[axis], unit[axis], densities[axis // 8]
        for sample in range(len(row)):
            position = (row[sample] + _REACH) / _SPACING + 1
            start = int(min(max(position, 0.0), len(cubic) - 1.0))  # Unsigned conversions of floats are slow.
            cell, t = np.uint64(start), position - start
            a, b, c, d = cubic[cell, 0], cubic[cell, 1], cubic[cell, 2], cubic[cell, 3]
            row[sample] = a + t * (b + t * (c + t * d))
            density[sample] *= u[sample] * (1 - u[sample]) * _SPACING / (b + t * (2 * c + 3 * t * d))


@compiled
def _invert(cubics: Floats, values: Floats, logits: Floats, slopes: Floats) -> None:
    """The logits that map to `values`, by Newton's method within their cells, and dz/dlogit there."""
    last = cubics.shape[1] - 1
    for axis in range(len(values)):
        for sample in range(values.shape[1]):
            z, cell, beyond = values[axis, sample], 0, last + 1
            while beyond - cell > 1:
                middle = (cell + beyond) // 2
                cell, beyond = (middle, beyond) if cubics[axis, middle, 0] <= z else (cell, middle)
            a, b, c, d = cubics[axis, cell, 0], cubics[axis, cell, 1], cubics[axis, cell, 2], cubics[axis, cell, 3]
            t = (z - a) / (b + c + d)
            for _ in range(3 if 0 < cell < last else 0):
                t = min(max(t - (a + t * (b + t * (c + t * d)) - z) / (b + t * (2 * c + 3 * t * d)), 0.0), 1.0)
            logits[axis, sample] = (cell + t - 1) * _SPACING - _REACH
            slopes[axis, sample] = (b + t * (2 * c + 3 * t * d)) / _SPACING
