"""Maps from the unit cube to a job's variables, and the weighted samples by which a pilot judges them.

A proposal lives in one of two charts: the space's latent normals, which reach every scale and every tail, or the
variables' own values ("natural"), in which a straight ridge stays straight.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from workers.arrays import FARTHEST_NORMAL, Floats
from workers.core.records import Record
from workers.inference.mixture import Mixture, log_standard_normal
from workers.language import quantiles
from workers.targets.integrand import Batch, Integrand
from workers.targets.space import Points, Space

SLOTS = 128
"""A mixture's shares are multiples of 1 / SLOTS, so that each component gets whole sub-nets of a Sobol sequence."""


def has_natural_chart(space: Space) -> bool:
    return not space.proposals and not any(measure.discrete for measure in space.measures.values())


def locate(space: Space, natural: bool, coordinates: Floats, strict: bool = False) -> Points:
    """The variables at these coordinates, with the log density of their measure in the chart."""
    if natural:
        values = space.unflatten(coordinates)
        return Points(values, np.fmax(space.log_measure(values), -np.inf))
    log_normal = log_standard_normal(coordinates)
    if not log_normal.min() > -(FARTHEST_NORMAL**2) / 2:
        reached = (np.abs(coordinates) <= FARTHEST_NORMAL).all(axis=0)
        coordinates, log_normal = np.where(reached, coordinates, 0.0), np.where(reached, log_normal, -np.inf)
    points = space.from_normal(coordinates, strict=strict)
    return Points(points.values, points.log_weight + log_normal)


@dataclass(frozen=True, eq=False)
class Sample:
    """Points drawn with the density exp(`log_density`) at `coordinates`, (dimension, n), of one chart."""

    model: Integrand
    natural: bool
    coordinates: Floats
    log_density: Floats

    @cached_property
    def points(self) -> Points:
        points = locate(self.model.space, self.natural, self.coordinates)
        log_weight = points.log_weight - self.log_density
        return Points(points.values, np.where(log_weight < np.inf, log_weight, -np.inf))

    @cached_property
    def batch(self) -> Batch:
        return self.model.evaluate(self.points, strict=False)

    def seen_in(self, natural: bool) -> "Sample | None":
        """The same sample in a given chart, or None, since values cannot be turned back into latent normals."""
        if natural == self.natural:
            return self
        return self._in_natural_chart if natural and has_natural_chart(self.model.space) else None

    @cached_property
    def _in_natural_chart(self) -> "Sample":
        space, points = self.model.space, self.points
        log_density = space.log_measure(points.values) - points.log_weight
        coordinates = np.nan_to_num(space.flatten(points.values)).clip(-1e100, 1e100)
        return Sample(self.model, True, coordinates, np.where(np.isfinite(log_density), log_density, np.inf))


class Proposal(Record):
    """With no map: the unit cube goes straight to the variables' own quantiles."""

    name: ClassVar[str] = "none"

    @property
    def selectors(self) -> int:
        """Extra leading rows of the unit cube, which choose a component and its spread."""
        return 0

    @property
    def in_natural_chart(self) -> bool:
        return False

    def cost(self, space: Space) -> float:
        return space.program("unit").cost

    def transport(self, unit: Floats) -> tuple[Floats, Floats]:
        """Coordinates in its chart, and its log density there."""
        normals = ndtri(unit)
        return normals, log_standard_normal(normals)

    def log_density(self, coordinates: Floats) -> Floats:
        return log_standard_normal(coordinates)

    def points(self, space: Space, unit: Floats, strict: bool) -> Points:
        return space.from_unit(unit, strict=strict)

    def sample(self, model: Integrand, unit: Floats) -> Sample:
        return Sample(model, self.in_natural_chart, *self.transport(unit))


class Fitted(Proposal):
    def points(self, space: Space, unit: Floats, strict: bool) -> Points:
        coordinates, log_density = self.transport(unit)
        points = locate(space, self.in_natural_chart, coordinates, strict)
        return Points(points.values, points.log_weight - log_density)


class MixtureMap(Fitted):
    name = "mixture"

    mixture: Mixture
    natural: bool

    @staticmethod
    def of(mixture: Mixture, natural: bool, degrees: float = math.inf) -> "MixtureMap":
        """With each share rounded to whole slots, and at least one."""
        spare = SLOTS - len(mixture.shares)
        slots = 1 + np.diff(np.round(np.cumsum(mixture.shares / mixture.shares.sum()) * spare), prepend=0)
        return MixtureMap(Mixture(mixture.components, slots / SLOTS, degrees), natural)

    @property
    def selectors(self) -> int:
        return 1 if self.mixture.degrees == math.inf else 2

    @property
    def in_natural_chart(self) -> bool:
        return self.natural

    def cost(self, space: Space) -> float:
        locating = 3 * space.dimension if self.natural else space.program("normal").cost
        return self.mixture.cost + 10 * space.dimension + 20 * self.selectors + locating

    def transport(self, unit: Floats) -> tuple[Floats, Floats]:
        owners = np.repeat(np.arange(len(self.mixture.shares)), np.round(self.mixture.shares * SLOTS).astype(int))
        normals = ndtri(unit[1:])
        if (degrees := self.mixture.degrees) < math.inf:
            quantiles.tabulated(normals[0].copy(), normals[0], "gamma", degrees / 2)
            normals = normals[1:] * np.sqrt(degrees / 2 / normals[0])
        coordinates = self.mixture.place(owners.take((unit[0] * SLOTS).astype(np.intp)), normals)
        return coordinates, self.log_density(coordinates)

    def log_density(self, coordinates: Floats) -> Floats:
        return self.mixture.log_density(coordinates)
