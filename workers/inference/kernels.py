"""Markov kernels: moves that leave a tempered target unchanged.

A new Metropolis–Hastings kernel needs only `propose`. A pilot calls `fitted` and `tuned` to adapt it, and production
then runs it frozen. To offer it to every method that tempers a density, add it to `density_kernels`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Self

import numpy as np

from workers.arrays import Bools, Floats
from workers.core import cost
from workers.core.records import Record
from workers.inference.mixture import Mixture
from workers.inference.mixture_fit import fit_mixture, refit_mixture
from workers.inference.proposal import Proposal
from workers.language.noise import standard_normals
from workers.stats.weights import Weights
from workers.targets.target import Particles, Target, Tempered


@dataclass(frozen=True)
class Sweep:
    """The outcome of one move of every particle."""

    particles: Particles
    kernel: "Kernel"
    """As tuned so far."""
    progress: float
    """The share of their correlation with their past that the particles lost. It is measured only while tuning."""


class Kernel(Record):
    """A Markov move with its tuning, as plain data."""

    def propose(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> tuple[Particles, Floats]:
        """A point y for each x, evaluated by `density.target`, and log q(x | y) − log q(y | x)."""
        raise NotImplementedError

    def fitted(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> Self:
        """Adapted to equally weighted particles, before a few sweeps."""
        return self

    def tuned(self, acceptance: float) -> Self:
        """Adapted to the share of the last sweep's proposals that were accepted."""
        return self

    def cost(self, target: Target) -> float:
        """Rough nanoseconds to move one particle once."""
        return target.cost + (cost.NORMAL_DRAW + 6) * target.dimension + 30

    def log_ratio(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> tuple[Particles, Floats]:
        """Proposals, with the log of their Metropolis–Hastings ratios."""
        proposed, log_ratios = self.propose(density, particles, rng)
        return proposed, density.log_density(proposed) - density.log_density(particles) + log_ratios

    def sweeps(
        self, density: Tempered, particles: Particles, rng: np.random.Generator, tuning: bool = False
    ) -> Iterator[Sweep]:
        """An endless chain. With `tuning` the kernel adapts as it goes, which only a pilot may allow."""
        kernel, progress = self, 0.0
        spreads = particles.points.std(axis=1)[:, None] + 1e-300 if tuning else 1.0
        while True:
            proposed, log_ratios = kernel.log_ratio(density, particles, rng)
            accepted = accept(log_ratios, rng)
            before, particles = particles, proposed.where(accepted, particles)
            if tuning:
                kernel = kernel.tuned(float(accepted.mean()))
                progress = float(np.square((particles.points - before.points) / spreads).mean() / 2)
            yield Sweep(particles, kernel, progress)


def density_kernels(dimension: int) -> tuple[Kernel, ...]:
    """A pilot tries each in turn while its particles are slow to mix, and keeps the quickest."""
    return (MixtureKernel(replace(Mixture.standard(dimension), degrees=3.0)),)


def accept(log_ratios: Floats, rng: np.random.Generator) -> Bools:
    return np.greater(log_ratios, -rng.standard_exponential(len(log_ratios)))


def tuning_factor(acceptance: float, wanted: float) -> float:
    """What to multiply a step length by."""
    return math.exp(3 * (acceptance - wanted))


class Independence(Kernel):
    """Fresh draws from a proposal."""

    proposal: Proposal

    def propose(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> tuple[Particles, Floats]:
        proposed = density.target.evaluate(self.proposal.propose(density.target, particles.count, rng))
        before, after = (each.log_target() - self.proposal.log_weights(each) for each in (particles, proposed))
        return proposed, np.nan_to_num(before - after)


class RandomWalk(Kernel):
    """Steps shaped like a mixture's components, of the best length for a normal target (Roberts et al. 1997)."""

    mixture: Mixture

    def propose(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> tuple[Particles, Floats]:
        mixture, shape = self.mixture, particles.points.shape
        labels = np.asarray(np.searchsorted(np.cumsum(mixture.shares[:-1]), rng.random(particles.count)))
        steps = mixture.place(labels, rng.normal(0, 2.38 / math.sqrt(shape[0]), shape)) - mixture.centres[:, labels]
        return density.target.evaluate(particles.points + steps), np.zeros(particles.count)


class DifferentialEvolution(Kernel):
    """Steps by the difference of two particles, which follow a thin, slanting region (ter Braak 2006). They make the
    particles depend on each other, so this is for pilots only."""

    def propose(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> tuple[Particles, Floats]:
        dimension, size = particles.points.shape
        first, second = (particles.points.take(rng.permutation(size), axis=1) for _ in range(2))
        steps = (first - second) * (2 * 0.1 ** rng.random(size) / math.sqrt(dimension))
        return density.target.evaluate(particles.points + steps), np.zeros(size)


class CrankNicolson(Kernel):
    """Steps y = √(1 − s²) x + s ε, which keep a normal law in any dimension (Cotter et al. 2013; Papaioannou et al.
    2015). They alternate with fresh draws of a few coordinates, which get past corners and plateaus."""

    shape: Floats
    """The relative length of a step along each coordinate."""
    length: float = 1.0
    renewal: float = 0.3
    """The share of coordinates that every second move draws afresh."""
    reference_spread: float = 1.0
    """The law that is kept is this wide at inverse temperature 0, and standard at 1."""
    renewing: bool = False
    acceptance: float = 0.38
    short_length: float = 0.15
    """Steps this short suggest a slanting region, so a pilot adds moves by differential evolution."""

    def propose(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> tuple[Particles, Floats]:
        (dimension, size), spread = particles.points.shape, self._spread(density)
        if self.renewing:
            points, shape = particles.points.copy(), (math.ceil(self.renewal * dimension), size)
            points[rng.integers(dimension, size=shape), np.arange(size)] = spread * standard_normals(shape, rng)
        else:
            points, steps = standard_normals((dimension, size), rng), np.minimum(self.length * self.shape, 1.0)[:, None]
            points *= spread * steps
            points += np.sqrt(1 - steps**2) * particles.points
        proposed = density.target.evaluate(points)
        return proposed, (particles.log_reference - proposed.log_reference) * (self.reference_spread / spread) ** 2

    def fitted(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> Self:
        # Copies of a few points would hide the width that is there, so the shape shrinks only gradually.
        widths = np.maximum(particles.points.std(axis=1) / self._spread(density), self.shape / 20)
        return replace(self, shape=np.where(widths > 0.6, 1.0, widths))

    def tuned(self, acceptance: float) -> Self:
        factor, dimension = tuning_factor(acceptance, self.acceptance), len(self.shape)
        if not self.renewing:
            return replace(self, length=min(self.length * factor, 1 / self.shape.min(), 20))
        if dimension < 4 or (self.renewal * dimension <= 1 and acceptance < 0.05):
            return replace(self, renewal=0.0)
        return replace(self, renewal=min(max(self.renewal * factor, 0.5 / dimension), 1.0))

    def sweeps(
        self, density: Tempered, particles: Particles, rng: np.random.Generator, tuning: bool = False
    ) -> Iterator[Sweep]:
        kernel = self
        for move in count():
            if tuning and kernel.length < self.short_length and len(self.shape) < particles.count / 4:
                particles = next(DifferentialEvolution().sweeps(density, particles, rng)).particles
            kernel = replace(kernel, renewing=kernel.renewal > 0 and move % 2 == 1)
            proposed, log_ratios = kernel.log_ratio(density, particles, rng)
            particles = proposed.where(accepted := accept(log_ratios, rng), particles)
            kernel = kernel.tuned(float(accepted.mean())) if tuning else kernel
            yield Sweep(particles, kernel, 0.0)

    def _spread(self, density: Tempered) -> float:
        return (density.inverse_temperature + (1 - density.inverse_temperature) / self.reference_spread**2) ** -0.5


class MixtureKernel(Kernel):
    """Moves steered by a Student t mixture q, fitted to the particles.

    A particle either jumps to a fresh draw from q, or takes a Crank–Nicolson step within a component that it belongs to
    (Kamatani 2018). Both proposals are reversible under q, so both are accepted by the ratio of target / q. Jumps carry
    mass between modes; steps shrink to a random walk where q fits badly.
    """

    mixture: Mixture
    step: float = 0.7
    """√(1 − ρ²) of a typical step."""
    jump_share: float = 0.5
    step_acceptance: float = 0.3
    """What tuning aims for."""
    progress: float = 1.0
    jump_acceptance: float = 0.0
    searched_acceptance: float | None = 1.0
    """The jump acceptance, fading, after the last search for a better number of components. None until measured."""

    def cost(self, target: Target) -> float:
        return target.cost + self.mixture.cost + 80

    def fitted(self, density: Tempered, particles: Particles, rng: np.random.Generator) -> Self:
        # Copies are known by their bits: on a narrow peak, distinct points round to the same density.
        fingerprints = np.ascontiguousarray(particles.points).view(np.uint64).sum(axis=0)
        _, first, copies = np.unique(fingerprints, return_index=True, return_counts=True)
        points, weights = particles.points[:, first], Weights(np.log(copies))
        if weights.ess < min(2 * len(points), particles.count / 8) + 10:
            return self  # Too few distinct points to fit; steps will spread them first.
        searched = self.jump_acceptance if self.searched_acceptance is None else self.searched_acceptance
        if search := self.jump_acceptance < min(0.55, 0.75 * searched):
            # Slow moves leave relatives close together, and extra components would only fit those families.
            ess = weights.ess / (1.5 + 0.15 / max(self.progress, 1e-9))
            mixture = fit_mixture(points, weights, rng, ess=ess, start=self.mixture)
        else:
            mixture = refit_mixture(self.mixture, points, weights)
        # Light modes get more than their share of jumps, which keeps them from dying out.
        mixture = Mixture(mixture.components, 0.9 * mixture.shares + 0.1 / len(mixture.shares)).long_tailed()
        return replace(self, mixture=mixture, searched_acceptance=None if search else 1.04 * searched)

    def sweeps(
        self, density: Tempered, particles: Particles, rng: np.random.Generator, tuning: bool = False
    ) -> Iterator[Sweep]:
        """Each particle's distances from the components are kept from sweep to sweep, since they cost most."""
        kernel, mixture, centres = self, self.mixture, self.mixture.centres
        (dimension, size), several = particles.points.shape, len(mixture.components) > 1

        def measured(particles: Particles) -> tuple[Floats, Floats, Floats]:
            distances = mixture.distances(particles.points)
            log_density, memberships = mixture.explain(distances)
            return distances, memberships, density.log_density(particles) - log_density

        present = measured(particles)
        while True:
            distances, memberships, log_excess = present
            jumps, labels = np.less(rng.random(size), kernel.jump_share), np.zeros(size, np.intp)
            if several:
                odds = np.where(jumps, mixture.shares[:, None], memberships)
                labels = (np.cumsum(odds[:-1], axis=0) < rng.random(size)).sum(axis=0)
            # Steps of many lengths, since no one length suits a whole funnel.
            lengths = np.where(jumps, 1.0, np.minimum(1.0, kernel.step * 8 ** (rng.random(size) - 0.5)))
            kept, own = np.sqrt(1 - lengths**2), np.where(jumps, 0.0, distances[labels, np.arange(size)])
            noise = standard_normals((dimension, size), rng)
            noise *= lengths * np.sqrt((mixture.degrees + own) / rng.chisquare(mixture.degrees + dimension * ~jumps))
            points = mixture.place(labels, noise)
            points += kept * (particles.points - (centres[:, labels] if several else centres))

            following = measured(proposed := density.target.evaluate(points))
            accepted = accept(following[2] - log_excess, rng)
            particles = proposed.where(accepted, particles)
            distances, memberships, log_excess = map(np.where, [accepted] * 3, following, present)
            present = distances, memberships, log_excess
            kernel = kernel._tuned(jumps, accepted, 1 - kept) if tuning else kernel
            yield Sweep(particles, kernel, kernel.progress)

    def _tuned(self, jumps: Bools, accepted: Bools, decorrelations: Floats) -> Self:
        jumped, stepped = max(int(jumps.sum()), 1), accepted & ~jumps
        steps, jump_acceptance = max(len(jumps) - jumped, 1), float((accepted & jumps).sum() / jumped)
        # Jumps favour the particles that have just jumped, so they achieve less than their rate suggests.
        by_jumps, by_steps = jump_acceptance * (1 + jump_acceptance) / 2, float(decorrelations @ stepped / steps)
        return replace(
            self,
            step=min(3.0, self.step * tuning_factor(stepped.sum() / steps, self.step_acceptance)),
            jump_share=0.7 if by_jumps > 0.7 * by_steps else 0.2,
            progress=self.jump_share * by_jumps + (1 - self.jump_share) * by_steps,
            jump_acceptance=jump_acceptance,
        )
