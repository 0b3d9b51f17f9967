"""Mixtures of normal or Student t laws: the proposal that every adaptive method fits. Points are (dimension, n)."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.stats.mean import exponentiate


class Component(Record):
    """An ellipsoid: a standard normal stretched along a few orthonormal `axes`, scaled, and moved to `centre`."""

    centre: Floats
    scales: Floats
    axes: Floats
    """Shape (rank, dimension)."""
    stretches: Floats

    @staticmethod
    def upright(centre: Floats, scales: Floats) -> "Component":
        return Component(centre, scales, np.empty((0, len(centre))), np.empty(0))

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.stretches).sum())

    def place(self, normals: Floats) -> Floats:
        if self._dense:
            points = self._dense[0] @ normals
        else:
            points = self._stretch(normals, self.stretches) * self.scales[:, None]
        points += self.centre[:, None]
        return points

    def whiten(self, points: Floats) -> Floats:
        offsets = points - self.centre[:, None]
        if self._dense:
            return self._dense[1] @ offsets
        offsets /= self.scales[:, None]
        return self._stretch(offsets, 1 / self.stretches)

    def _stretch(self, vectors: Floats, stretches: Floats) -> Floats:
        return vectors + (self.axes.T * (stretches - 1)) @ (self.axes @ vectors) if len(stretches) else vectors

    @cached_property
    def _dense(self) -> tuple[Floats, Floats] | None:
        """The two maps as matrices, where one product is cheaper than two thin ones."""
        if 4 * len(self.stretches) < len(self.centre):
            return None
        identity = np.eye(len(self.centre))
        forward, backward = self._stretch(identity, self.stretches), self._stretch(identity, 1 / self.stretches)
        return self.scales[:, None] * forward, backward / self.scales


class Mixture(Record):
    components: tuple[Component, ...]
    shares: Floats
    degrees: float = math.inf
    """Of Student's t, for every component; infinite for normal tails."""

    @staticmethod
    def standard(dimension: int) -> "Mixture":
        return Mixture((Component.upright(np.zeros(dimension), np.ones(dimension)),), np.ones(1))

    @property
    def dimension(self) -> int:
        return len(self.components[0].centre)

    @property
    def parameters(self) -> float:
        return sum(1 + self.dimension * (2 + len(c.stretches) / 2) for c in self.components)

    @property
    def cost(self) -> float:
        """Rough nanoseconds to draw a point and find its density."""
        d = self.dimension
        return 20 + 10 * d + sum(10 + d * (1.5 + min(d, 2 * len(c.stretches)) / 15) for c in self.components)

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """With `other`'s components taking `share` of the mass. A wide `other` makes a defensive mixture."""
        shares = np.concatenate([self.shares * (1 - share), other.shares * share])
        return Mixture(self.components + other.components, shares, self.degrees)

    def widened(self, factor: float) -> "Mixture":
        return replace(self, components=tuple(replace(c, scales=c.scales * factor) for c in self.components))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent points in random order."""
        normals = rng.standard_normal((self.dimension, count))
        if self.degrees < math.inf:
            normals *= np.sqrt(self.degrees / rng.chisquare(self.degrees, count))
        return self.place(np.searchsorted(np.cumsum(self.shares[:-1]), rng.random(count)), normals)

    def place(self, labels: Ints, normals: Floats) -> Floats:
        """Send each standard point to the component with its label."""
        if len(self.components) == 1:
            return self.components[0].place(normals)
        points = np.empty_like(normals)
        for label, component in enumerate(self.components):
            chosen = np.flatnonzero(labels == label)
            points[:, chosen] = component.place(normals.take(chosen, axis=1))
        return points

    def distances(self, points: Floats) -> Floats:
        """Squared Mahalanobis distances, (components, n)."""
        distances = np.empty((len(self.components), points.shape[1]))
        for row, component in zip(distances, self.components, strict=True):
            white = component.whiten(points)
            np.einsum("in,in->n", white, white, out=row)
        return distances

    def log_parts(self, distances: Floats) -> Floats:
        """log(share × density) of each component, (components, n)."""
        d, degrees = self.dimension, self.degrees
        if degrees < math.inf:
            parts = np.log(distances + degrees)
            parts *= -(degrees + d) / 2
            constant = math.lgamma((degrees + d) / 2) - math.lgamma(degrees / 2)
            constant += degrees / 2 * math.log(degrees) - d / 2 * math.log(math.pi)
        else:
            parts, constant = distances * -0.5, -d / 2 * math.log(2 * math.pi)
        parts += (constant + np.log(self.shares) - [c.log_volume for c in self.components])[:, None]
        return parts

    def log_density(self, points: Floats) -> Floats:
        return self.explain(self.distances(points))[0]

    def explain(self, distances: Floats) -> tuple[Floats, Floats]:
        """The log density, (n,), and each component's share of it, (components, n)."""
        parts = self.log_parts(distances)
        if len(parts) == 1:
            return parts[0], np.ones_like(parts)
        densities, log_unit = exponentiate(parts.T)
        totals = densities.sum(axis=-1)
        return np.log(totals) + log_unit, densities.T / totals


def log_standard_normal(points: Floats) -> Floats:
    return -0.5 * (np.einsum("in,in->n", points, points) + len(points) * math.log(2 * math.pi))
