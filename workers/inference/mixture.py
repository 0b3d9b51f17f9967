"""Mixtures of normal or Student t laws: the proposal that every adaptive method fits. Points are (dimension, n)."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from workers.arrays import Floats, Ints, squared_lengths
from workers.core.records import Record
from workers.inference import ellipsoids
from workers.inference.proposal import Proposal
from workers.language import elementwise, quantiles
from workers.targets.target import Particles, Target, Transform

_FEWEST_SLOTS = 128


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

    def times_covariance(self, vectors: Floats) -> Floats:
        return self._stretch(vectors * self.scales[:, None], self.stretches**2) * self.scales[:, None]

    def _stretch(self, vectors: Floats, stretches: Floats) -> Floats:
        return vectors + (self.axes.T * (stretches - 1)) @ (self.axes @ vectors) if len(stretches) else vectors

    @cached_property
    def matrices(self) -> tuple[Floats, Floats]:
        """Of `place` and of `whiten`."""
        identity = np.eye(len(self.centre))
        forward, backward = self._stretch(identity, self.stretches), self._stretch(identity, 1 / self.stretches)
        return self.scales[:, None] * forward, backward / self.scales

    @property
    def _dense(self) -> tuple[Floats, Floats] | None:
        """The matrices, where one product is cheaper than two thin ones."""
        return self.matrices if 4 * len(self.stretches) >= len(self.centre) else None


class Mixture(Proposal):
    """Components with their shares of the mass."""

    components: tuple[Component, ...]
    shares: Floats
    degrees: float = math.inf
    """Of Student's t, for every component; infinite for normal tails."""

    @staticmethod
    def standard(dimension: int) -> "Mixture":
        return Mixture.of(Component.upright(np.zeros(dimension), np.ones(dimension)))

    @staticmethod
    def of(component: Component) -> "Mixture":
        return Mixture((component,), np.ones(1))

    @property
    def centres(self) -> Floats:
        return np.array([component.centre for component in self.components]).T

    @property
    def selectors(self) -> int:
        return 1 if self.degrees == math.inf else 2

    @property
    def dimension(self) -> int:
        return len(self.components[0].centre)

    @property
    def parameters(self) -> float:
        return sum(1 + self.dimension * (2 + len(c.stretches) / 2) for c in self.components)

    @property
    def cost(self) -> float:
        d = self.dimension
        return 20 + 10 * d + sum(10 + d * (1.5 + min(d, 2 * len(c.stretches)) / 15) for c in self.components)

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """With `other`'s components taking `share` of the mass. A wide `other` makes a defensive mixture."""
        shares = np.concatenate([self.shares * (1 - share), other.shares * share])
        return Mixture(self.components + other.components, shares, self.degrees)

    def widened(self, factor: float) -> "Mixture":
        return replace(self, components=tuple(replace(c, scales=c.scales * factor) for c in self.components))

    def long_tailed(self) -> "Mixture":
        """With Student t components, so that draws reach what a fit has missed."""
        return replace(self, degrees=4.0 + 2 * self.dimension)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((self.dimension, count))
        if self.degrees < math.inf:
            normals *= np.sqrt(self.degrees / rng.chisquare(self.degrees, count))
        return self.place(np.searchsorted(np.cumsum(self.shares[:-1]), rng.random(count)), normals)

    def in_slots(self) -> "Mixture":
        """With shares rounded to binary fractions, so that each component gets whole nets of Sobol points."""
        count = len(self.shares)
        slots = max(_FEWEST_SLOTS, 1 << (4 * count - 1).bit_length())
        spare = np.diff(np.round(np.cumsum(self.shares / self.shares.sum()) * (slots - count)), prepend=0)
        return replace(self, shares=(1 + spare) / slots)

    def transport(self, unit: Floats) -> tuple[Floats, Floats]:
        normals = elementwise.ndtri(unit[1:])
        if self.degrees < math.inf:
            quantiles.tabulated(normals[0].copy(), normals[0], "gamma", self.degrees / 2)
            normals = normals[1:] * np.sqrt(self.degrees / 2 / normals[0])
        points = self.place(np.searchsorted(np.cumsum(self.shares[:-1]), unit[0]), normals)
        return points, self.log_density(points)

    def place(self, labels: Ints, normals: Floats) -> Floats:
        """Send each standard point to the component with its label."""
        if len(self.components) == 1:
            return self.components[0].place(normals)
        if self._stacked:
            return self._stacked.place(labels, normals)
        points = np.empty_like(normals)
        for label, component in enumerate(self.components):
            chosen = np.flatnonzero(labels == label)
            points[:, chosen] = component.place(normals.take(chosen, axis=1))
        return points

    def distances(self, points: Floats) -> Floats:
        """Squared Mahalanobis distances, (components, n)."""
        if self._stacked:
            return self._stacked.distances(points)
        distances = np.empty((len(self.components), points.shape[1]))
        for row, component in zip(distances, self.components, strict=True):
            white = component.whiten(points)
            np.einsum("in,in->n", white, white, out=row)
        return distances

    def log_parts(self, distances: Floats) -> Floats:
        """log(share × density) of each component, (components, n)."""
        d, degrees = self.dimension, self.degrees
        if degrees < math.inf:
            parts = elementwise.log(distances + degrees)
            parts *= -(degrees + d) / 2
            constant = math.lgamma((degrees + d) / 2) - math.lgamma(degrees / 2)
            constant += degrees / 2 * math.log(degrees) - d / 2 * math.log(math.pi)
        else:
            parts, constant = distances * -0.5, -d / 2 * math.log(2 * math.pi)
        parts += constant + self._log_heights
        return parts

    def log_density(self, points: Floats) -> Floats:
        return _log_sum(self.log_parts(self.distances(points)))[0]

    def explain(self, distances: Floats) -> tuple[Floats, Floats]:
        """The log density, (n,), and each component's share of it, (components, n)."""
        log_density, terms, totals = _log_sum(self.log_parts(distances))
        return log_density, terms / totals

    @cached_property
    def _log_heights(self) -> Floats:
        return (np.log(self.shares) - [c.log_volume for c in self.components])[:, None]

    @cached_property
    def _stacked(self) -> ellipsoids.Ellipsoids | None:
        if self.dimension > ellipsoids.MOST_DIMENSIONS or len(self.components) == 1:
            return None
        forward, backward = (np.array([c.matrices[way] for c in self.components]) for way in (0, 1))
        return ellipsoids.Ellipsoids(np.ascontiguousarray(self.centres.T), forward, backward)


def _log_sum(logs: Floats) -> tuple[Floats, Floats, Floats | float]:
    """log Σ exp over the rows, with the terms and their sums in a unit of each column's own. It spoils `logs`."""
    if len(logs) == 1:
        return logs[0], np.ones_like(logs), 1.0
    largest = logs.max(axis=0)
    logs -= np.where(largest > -np.inf, largest, 0.0)
    totals = (terms := elementwise.exp(logs)).sum(axis=0)
    return np.log(totals) + largest, terms, totals


class UnitNormals(Mixture):
    """A mixture of unit normals, whose distances are one matrix product however many there are."""

    @staticmethod
    def at(centres: Floats, shares: Floats) -> "UnitNormals":
        unit = np.ones(len(centres))
        return UnitNormals(tuple(Component.upright(centre, unit) for centre in centres.T.copy()), shares)

    @property
    def cost(self) -> float:
        return 20 + 14 * self.dimension + len(self.components) * (12 + self.dimension / 15)

    def distances(self, points: Floats) -> Floats:
        centres = self.centres
        return squared_lengths(centres)[:, None] - 2 * centres.T @ points + squared_lengths(points)


class Defensive(Proposal):
    """`fitted`, with a `share` of draws from the target's reference. That bounds the weights by the largest
    likelihood (Hesterberg 1995)."""

    fitted: Mixture
    share: float = 0.02

    @property
    def cost(self) -> float:
        return self.fitted.cost + 40

    def propose(self, target: Target, count: int, rng: np.random.Generator) -> Floats:
        return self.draw_beside(target.transform, count, rng)

    def draw_beside(self, transform: Transform, count: int, rng: np.random.Generator) -> Floats:
        points = self.fitted.draw(count, rng)
        if len(defensive := np.flatnonzero(rng.random(count) < self.share)):
            points[:, defensive] = transform.draw(len(defensive), rng)
        return points

    def log_weights(self, particles: Particles) -> Floats:
        fitted = self.fitted.log_density(particles.points) + math.log1p(-self.share)
        log_density = np.logaddexp(fitted, particles.log_reference + math.log(self.share))
        return np.where(particles.log_likelihood > -np.inf, particles.log_target() - log_density, -np.inf)
