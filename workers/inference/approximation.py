"""A normal approximation to a density, fitted to draws and to the gradients at them.

It minimises the Fisher divergence, as nutpie's mass matrix does (Seyboldt, Carlson and Carpenter 2026). Its covariance
Σ solves Σ Cov(g) Σ = Cov(x), which is exact for a normal target from any points at all, so it needs neither many draws
nor converged ones. It is diagonal but for a few axes, and so costs time in proportion to the dimension.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.records import Record
from workers.inference.mixture import Component


class ApproximationSettings(Record):
    """Which axes are worth having."""

    draws_an_axis: int = 3
    least_stretch: float = 1.08
    """An axis that is stretched or squeezed by less is dropped."""
    noise: float = 2.0
    """So is one within the error of the fit, which grows as the density departs from normal and as draws get fewer."""
    ridge: float = 1e-12
    """Added to both covariances, so that a direction in which nothing varied is left alone."""
    power_iterations: int = 3
    rescalings: int = 2
    """The axes distort the scales of the coordinates that they pass through, so the two are fitted in turn."""


APPROXIMATION = ApproximationSettings()


class Approximation(Component):
    """A normal law with covariance Σ = A Aᵀ, as a Hamiltonian kernel's inverse mass matrix or an annealing's start."""

    @staticmethod
    def upright(centre: Floats, scales: Floats) -> "Approximation":
        return Approximation(centre, scales, np.empty((0, len(centre))), np.empty(0))

    @property
    def cost(self) -> float:
        """Rough nanoseconds to apply it to a vector."""
        return len(self.centre) * (1 + min(len(self.centre), 2 * len(self.stretches)) * cost.MULTIPLY_ADD / 2)

    @cached_property
    def widths(self) -> Floats:
        """Each coordinate's standard deviation."""
        return self.scales * np.sqrt(1 + (self.stretches**2 - 1) @ np.square(self.axes))

    def times_covariance(self, vectors: Floats) -> Floats:
        if self._dense:
            return self._covariance @ vectors
        product = self._variances * vectors
        if len(self.stretches):
            product += self._thin[0] @ (self._thin[1] @ vectors)
        return product

    def pulled_back(self, gradients: Floats) -> Floats:
        """Aᵀ g: a gradient or a momentum, in white coordinates."""
        return (
            self._dense[0].T @ gradients
            if self._dense
            else self._stretch(gradients * self.scales[:, None], self.stretches)
        )

    def pushed_out(self, white: Floats) -> Floats:
        """Undoes `pulled_back`."""
        return (
            self._dense[1].T @ white if self._dense else self._stretch(white, 1 / self.stretches) / self.scales[:, None]
        )

    @cached_property
    def _covariance(self) -> Floats:
        assert self._dense
        return self._dense[0] @ self._dense[0].T

    @cached_property
    def _variances(self) -> Floats:
        return np.square(self.scales)[:, None]

    @cached_property
    def _thin(self) -> tuple[Floats, Floats]:
        scaled = self.axes * self.scales
        return np.ascontiguousarray(scaled.T * (self.stretches**2 - 1)), scaled


def fit_approximation(
    points: Floats, gradients: Floats, most_axes: int, before: Component, rng: np.random.Generator
) -> Approximation:
    """From arrays of shape (dimension, n). Coordinates that tell nothing keep the scale that they had `before`."""
    means, mean_gradients = points.mean(axis=1), gradients.mean(axis=1)
    points, gradients = points - means[:, None], gradients - mean_gradients[:, None]
    scales = (_mean_squares(points) / _mean_squares(gradients)) ** 0.25
    scales = np.where((scales > 0) & (scales < np.inf), scales, before.scales)
    (dimension, count), settings = points.shape, APPROXIMATION
    rank = min(dimension, most_axes, count // settings.draws_an_axis)
    x, g, basis = points / scales[:, None], gradients * scales[:, None], np.eye(dimension, rank)
    for turn in range(settings.rescalings + 1 if rank < dimension else 0):
        if turn:
            left_x, left_g = (_mean_squares(each - basis @ (basis.T @ each)) for each in (x, g))
            floor = 0.02 * np.sqrt(_mean_squares(x) * _mean_squares(g)).clip(1e-300, 1.0)
            scales = scales * ((left_x + floor) / (left_g + floor)) ** 0.25
            x, g = points / scales[:, None], gradients * scales[:, None]
        # For a standard normal g = −x, so x + g lies along just the axes that are needed.
        basis = principal_axes(x + g, rank, rng, basis if turn else None)
    try:
        variances, axes = np.linalg.eigh(_geometric_mean(basis.T @ x, basis.T @ g))
    except np.linalg.LinAlgError:
        return Approximation.upright(means, scales)
    stretches = np.sqrt(variances)
    axes = np.ascontiguousarray((basis @ axes).T)
    # What is left of x + g under all the axes, as a share of x and g themselves.
    along_x, along_g = axes @ x, axes @ g
    fitted_x, fitted_g = along_x / stretches[:, None], along_g * stretches[:, None]
    left = _squares(x + g) - _squares(along_x + along_g) + _squares(fitted_x + fitted_g)
    whole = _squares(x, g) - _squares(along_x, along_g) + _squares(fitted_x, fitted_g)
    error = np.sqrt(1 + settings.noise * np.sqrt(np.fmax(left / whole, 0) * dimension / count))
    kept = np.maximum(stretches, 1 / stretches) > max(settings.least_stretch, error)
    shape = Approximation(means, scales, axes[kept], stretches[kept])
    return replace(shape, centre=means + shape.times_covariance(mean_gradients[:, None])[:, 0])


def principal_axes(offsets: Floats, count: int, rng: np.random.Generator, start: Floats | None = None) -> Floats:
    """Orthonormal columns that span about the widest directions of `offsets`, by subspace iteration."""
    basis = rng.standard_normal((len(offsets), count)) if start is None else start
    for _ in range(APPROXIMATION.power_iterations if start is None else 1):
        basis = np.linalg.qr(offsets @ (offsets.T @ basis))[0]
    return basis


def _squares(*arrays: Floats) -> np.float64:
    return np.float64(sum(float(np.vdot(each, each)) for each in arrays))


def _mean_squares(rows: Floats) -> Floats:
    return np.einsum("in,in->i", rows, rows) / rows.shape[1]


def _geometric_mean(x: Floats, g: Floats) -> Floats:
    """Of Cov(x) and the inverse of Cov(g)."""
    of_x, of_g = (each @ each.T / each.shape[1] + APPROXIMATION.ridge * np.eye(len(each)) for each in (x, g))
    root, inverse_root = _power(of_g, 0.5), _power(of_g, -0.5)
    return inverse_root @ _power(root @ of_x @ root, 0.5) @ inverse_root


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-15 * values.max(initial=0.0)) ** exponent) @ vectors.T
