"""A density as a target whose reference is an approximation to it, so that tempering has only a short way to go."""

import math

import numpy as np
from scipy.special import betaln

from workers.arrays import Floats
from workers.core import cost
from workers.inference.approximation import Approximation
from workers.targets.hierarchy import Conditioned
from workers.targets.space import Points
from workers.targets.target import Particles, Target, Transform


class Whitened(Transform):
    """The approximation's white coordinates, with independent Student t laws as the reference.

    The log of a scale has an exponential tail, which a normal law would leave out. Heavy tails cost a little on every
    coordinate, so those of a long vector are the nearest to normal.
    """

    def __init__(self, density: Conditioned, approximation: Approximation) -> None:
        self.density, self.approximation, self.dimension = density, approximation, density.dimension
        self.cost = approximation.cost + 2 * cost.EXPONENTIAL * self.dimension
        _, variables, sizes = np.unique(density.hierarchy.space.owners, return_inverse=True, return_counts=True)
        self._degrees = degrees = 1 + 3 * np.sqrt(sizes[variables])[:, None]
        # Degrees × scale², for the scale at which the Fisher information is a standard normal's.
        self._widths = degrees * (degrees + 1) / (degrees + 3)
        self._log_constant = -float((np.log(self._widths) / 2 + betaln(degrees / 2, 0.5)).sum())

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_t(self._degrees, (self.dimension, count)) * np.sqrt(self._widths / self._degrees)

    def locate(self, points: Floats, strict: bool = False) -> tuple[Points, Floats]:
        """The weight is left at 1: `Bridge` finds it with the likelihood."""
        values = self.density.values(self.approximation.place(points))
        return Points(values, np.zeros(points.shape[1])), self.log_reference(points)

    def log_reference(self, points: Floats) -> Floats:
        return self._log_constant - (self._degrees[:, 0] + 1) / 2 @ np.log(1 + points * points / self._widths)

    def reference_gradient(self, points: Floats) -> Floats:
        slopes = np.square(points)
        slopes += self._widths
        np.divide(points, slopes, out=slopes)
        slopes *= -1 - self._degrees
        return slopes


class Bridge(Target):
    """Its likelihood is the ratio of the density to the reference, so its mass is the evidence."""

    transform: Whitened

    def __init__(self, density: Conditioned, approximation: Approximation) -> None:
        super().__init__(Whitened(density, approximation), density.cost)
        self.density, self.approximation = density, approximation

    def log_likelihood(self, located: Points, strict: bool) -> Floats:
        points = self.density.hierarchy.coordinates(located.values, self.density.centring)
        return self.evaluate(self.approximation.whiten(points)).log_likelihood

    def evaluate(self, points: Floats, strict: bool = True) -> Particles:
        log_reference = self.transform.log_reference(points)
        logs = self.density.value(self.approximation.place(points)) + self.approximation.log_volume - log_reference
        return Particles(points, log_reference, np.where(logs < math.inf, logs, -math.inf))

    def gradient(self, points: Floats) -> Floats:
        return self.approximation.pulled_back(self.density.gradient(self.approximation.place(points)))

    def tempered_gradient(self, points: Floats, inverse_temperature: float) -> Floats:
        slopes = self.gradient(points)
        if inverse_temperature < 1:
            slopes *= inverse_temperature
            slopes += (1 - inverse_temperature) * self.transform.reference_gradient(points)
        return slopes
