"""What every continuous method samples: a non-negative function on R^d, whose mass is wanted.

An integral, an evidence and the probability of an event are all such a mass. A `Transform` turns coordinates into the
job's variables and gives a reference density to start from. A `Target` is reference × likelihood in those
coordinates. It needs to offer nothing but values: exact gradients and hints are optional. Points are (dimension, n).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workers.arrays import Bools, Floats, Ints, log_standard_normal
from workers.core.records import Record
from workers.errors import SamplingError
from workers.language.noise import standard_normals
from workers.targets.space import Points

_RELATIVE_STEP = 1e-6
_NUMBERS_AT_ONCE = 500_000
_LOG_NEGLIGIBLE = 12.0
"""How far the prior's log density must lie under that of a thousand of its draws for a NaN to be excused."""


class Particles(Record):
    """Points with the two factors of a target at each."""

    points: Floats
    log_reference: Floats
    log_likelihood: Floats
    """All that the target has and the reference lacks; −inf outside the target."""

    @property
    def count(self) -> int:
        return len(self.log_reference)

    def log_target(self, inverse_temperature: float = 1.0) -> Floats:
        tempered = self.log_reference + inverse_temperature * self.log_likelihood
        return np.where(self.log_likelihood > -np.inf, tempered, -np.inf)

    def take(self, chosen: Ints) -> "Particles":
        return Particles(self.points.take(chosen, axis=1), self.log_reference[chosen], self.log_likelihood[chosen])

    def where(self, taken: Bools, others: "Particles") -> "Particles":
        """These points where `taken`, and else the `others`."""
        return Particles(
            np.where(taken, self.points, others.points),
            np.where(taken, self.log_reference, others.log_reference),
            np.where(taken, self.log_likelihood, others.log_likelihood),
        )

    @staticmethod
    def joined(parts: Sequence["Particles"]) -> "Particles":
        return Particles(
            np.hstack([part.points for part in parts]),
            np.hstack([part.log_reference for part in parts]),
            np.hstack([part.log_likelihood for part in parts]),
        )


class Transform(ABC):
    """Coordinates for a job's variables, with a reference density on them."""

    dimension: int
    cost: float
    """Rough nanoseconds to locate a point."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Points from the reference."""

    @abstractmethod
    def locate(self, points: Floats, strict: bool = False) -> tuple[Points, Floats]:
        """The variables with the log of measure / reference, and the log reference density.

        An invalid parameter gives weight zero or, if `strict`, fails the job.
        """

    def reference_gradient(self, points: Floats) -> Floats | None:
        """Of the log reference density; None leaves it to differences."""
        return None

    def out_of_range(self, points: Floats) -> bool:
        """Whether these points press on the edge of what the coordinates can reach."""
        return False


class Normal(Transform):
    """Coordinates that are themselves the one variable, "z", with N(0, `spread`²) as measure and reference."""

    def __init__(self, dimension: int, spread: float = 1.0) -> None:
        self.dimension, self.spread, self.cost = dimension, spread, dimension

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.spread * standard_normals((self.dimension, count), rng)

    def locate(self, points: Floats, strict: bool = False) -> tuple[Points, Floats]:
        standard = points if self.spread == 1 else points / self.spread
        log_reference = log_standard_normal(standard) - self.dimension * math.log(self.spread)
        return Points({"z": points}, np.zeros(points.shape[1])), log_reference


class Function(ABC):
    """Anything that the optimiser can climb."""

    cost: float
    """Rough nanoseconds for one value."""

    @abstractmethod
    def value(self, points: Floats) -> Floats:
        """Shape (n,), and −inf where the function is undefined."""

    def exact_gradient(self, points: Floats) -> Floats | None:
        """None where there is no formula to differentiate."""
        return None

    def gradient(self, points: Floats) -> Floats:
        """Exact where that is on offer and finite, and otherwise by central differences."""
        slopes = self.exact_gradient(points)
        if slopes is None:
            return self._differences(points)
        if (failed := ~np.isfinite(slopes).all(axis=0)).any():
            slopes[:, failed] = self._differences(points[:, failed])
        return slopes

    def _differences(self, points: Floats) -> Floats:
        steps = _RELATIVE_STEP * np.maximum(np.abs(points), 1.0)
        values = self.along_axes(points, np.stack([points - steps, points + steps], axis=1))
        slopes = (values[:, 1] - values[:, 0]) / (2 * steps)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def along_axes(self, points: Floats, settings: Floats) -> Floats:
        """The values with one coordinate of each point at a time replaced by its `settings`, (dimension, k, n)."""
        dimension, values = len(points), []
        batches = min(dimension, math.ceil(settings.size * dimension / _NUMBERS_AT_ONCE))
        for axes in np.array_split(np.arange(dimension), max(batches, 1)):
            trials = np.tile(points[:, None, None], (1, len(axes), settings.shape[1], 1))
            trials[axes, np.arange(len(axes))] = settings[axes]
            values.append(self.value(trials.reshape(dimension, -1)))
        return np.hstack(values).reshape(settings.shape)


@dataclass(frozen=True)
class Hints:
    """Places where a target may have mass. They only ever start a search, and the target's values judge them."""

    points: Floats
    incomplete: str = ""
    """A sentence that says what could not be looked at, if that may hide mass."""


class Target(Function):
    """Reference × likelihood. A subclass gives `log_likelihood`, and may give `exact_gradient` and `hints`."""

    def __init__(self, transform: Transform, likelihood_cost: float) -> None:
        self.transform, self.dimension, self.cost = transform, transform.dimension, transform.cost + likelihood_cost

    @abstractmethod
    def log_likelihood(self, located: Points, strict: bool) -> Floats:
        """The log of target / reference. A NaN or +inf is −inf or, if `strict`, raises `SamplingError`."""

    def hints(self, bases: Floats, rng: np.random.Generator) -> Hints:
        """Candidates for modes. Coordinates that a hint says nothing about are taken from `bases`, the best first."""
        return Hints(bases[:, :0])

    def value(self, points: Floats) -> Floats:
        return self.evaluate(points, strict=False).log_target()

    def tempered_gradient(self, points: Floats, inverse_temperature: float) -> Floats:
        reference = (1 - inverse_temperature) * _Reference(self.transform).gradient(points)
        return reference + inverse_temperature * self.gradient(points)

    def draw(self, count: int, rng: np.random.Generator) -> Particles:
        return self.evaluate(self.transform.draw(count, rng))

    def evaluate(self, points: Floats, strict: bool = True) -> Particles:
        """A search that strays where no sample would ever go is not `strict`: to it, a NaN is a place to avoid."""
        return (self.evaluate_with_values(points) if strict else self._evaluate(points, strict))[0]

    def evaluate_with_values(self, points: Floats) -> tuple[Particles, Points]:
        """A NaN fails the job, except where the variables' own measures have no mass to speak of."""
        try:
            return self._evaluate(points, strict=True)
        except SamplingError:
            particles, located = self._evaluate(points, strict=False)
        suspect = (particles.log_likelihood == -np.inf) & (self._log_measure(points) > self._log_excused)
        if suspect.any():
            particles.log_likelihood[suspect] = self._evaluate(points[:, suspect], strict=True)[0].log_likelihood
        return particles, located

    def _evaluate(self, points: Floats, strict: bool) -> tuple[Particles, Points]:
        located, log_reference = self.transform.locate(points, strict)
        return Particles(points, log_reference, self.log_likelihood(located, strict)), located

    def _log_measure(self, points: Floats) -> Floats:
        """The larger of the measure's and the reference's log density. An invalid parameter leaves the latter."""
        located, log_reference = self.transform.locate(points)
        return log_reference + np.maximum(located.log_weight, 0.0)

    @cached_property
    def _log_excused(self) -> float:
        typical = self._log_measure(self.transform.draw(1000, np.random.default_rng(0)))
        return float(typical.min(where=np.isfinite(typical), initial=np.inf)) - _LOG_NEGLIGIBLE


@dataclass(frozen=True)
class Tempered:
    """Reference × likelihood^`inverse_temperature`: the density that a Markov kernel keeps."""

    target: Target
    inverse_temperature: float = 1.0

    def log_density(self, particles: Particles) -> Floats:
        return particles.log_target(self.inverse_temperature)

    def gradient(self, points: Floats) -> Floats:
        """Of the log density."""
        return self.target.tempered_gradient(points, self.inverse_temperature)


class _Reference(Function):
    def __init__(self, transform: Transform) -> None:
        self.transform, self.cost = transform, transform.cost

    def value(self, points: Floats) -> Floats:
        return np.fmax(self.transform.locate(points)[1], -np.inf)

    def exact_gradient(self, points: Floats) -> Floats | None:
        return self.transform.reference_gradient(points)
