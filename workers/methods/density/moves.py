"""Metropolis moves for tempering a density, steered by a mixture q that a pilot fits at each rung.

A particle either jumps to a fresh draw from q, or takes a Crank–Nicolson step y = c + ρ (x − c) + √(1 − ρ²) ε
within a component that it belongs to (Cotter et al. 2013; for Student t components, Kamatani 2018). Both
proposals are reversible under q, so both are accepted by the ratio of target / q. Jumps carry mass between modes;
steps shrink to a random walk where q fits badly.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.mixture import Mixture
from workers.inference.mixture_fit import fit_mixture, refit_mixture
from workers.stats.weights import Weights
from workers.targets.density import Cloud, Surface

MEMORY_LEFT = 0.3
"""A rung's sweeps leave about this correlation between a particle and where it started."""
MOST_SWEEPS = 60
TRIAL_SWEEPS, TRIAL_ROUNDS = 8, 3
STEP_ACCEPTANCE = 0.3


class Moves(Record):
    mixture: Mixture
    step: float = 0.7
    """√(1 − ρ²) of a typical step."""
    jump_share: float = 0.5
    sweeps_needed: float = 1.0
    jump_acceptance: float = 0.0
    searched_acceptance: float = 1.0
    """The jump acceptance, fading, after the last search for a better number of components."""

    @property
    def sweeps(self) -> int:
        return math.ceil(min(self.sweeps_needed, MOST_SWEEPS))


@dataclass(frozen=True)
class _Outcome:
    step_acceptance: float
    jump_acceptance: float
    step_progress: float
    """The mean loss of correlation in one step."""


class Walkers:
    """Particles under moves at one power, with what successive sweeps share."""

    def __init__(self, surface: Surface, cloud: Cloud, power: float, mixture: Mixture) -> None:
        self.surface, self.cloud, self.power, self.mixture = surface, cloud, power, mixture
        self.centres = np.array([component.centre for component in mixture.components]).T
        self.distances = mixture.distances(cloud.points)
        log_density, self.memberships = mixture.explain(self.distances)
        self.log_ratio = cloud.log_target(power) - log_density

    def sweep(self, step: float, jump_share: float, rng: np.random.Generator) -> _Outcome:
        mixture, cloud = self.mixture, self.cloud
        dimension, count = cloud.points.shape
        jumps = np.less(rng.random(count), jump_share)
        labels = np.zeros(count, np.intp)
        if len(mixture.components) > 1:
            odds = np.where(jumps, mixture.shares[:, None], self.memberships)
            labels = (np.cumsum(odds[:-1], axis=0) < rng.random(count)).sum(axis=0)
        # Steps of many lengths, since no one length suits a whole funnel.
        lengths = np.where(jumps, 1.0, np.minimum(1.0, step * 8 ** (rng.random(count) - 0.5)))
        kept = np.sqrt(1 - lengths**2)
        distances = np.where(jumps, 0.0, self.distances[labels, np.arange(count)])
        spreads = (mixture.degrees + distances) / rng.chisquare(mixture.degrees + dimension * ~jumps)
        noise = rng.standard_normal((dimension, count))
        noise *= lengths * np.sqrt(spreads)
        points = mixture.place(labels, noise)
        points += kept * (cloud.points - (self.centres[:, labels] if len(mixture.components) > 1 else self.centres))

        proposed = Walkers(self.surface, self.surface.evaluate(points), self.power, mixture)
        accepted = proposed.log_ratio - self.log_ratio > -rng.standard_exponential(count)
        self.cloud = proposed.cloud.where(accepted, cloud)
        self.distances = np.where(accepted, proposed.distances, self.distances)
        self.memberships = np.where(accepted, proposed.memberships, self.memberships)
        self.log_ratio = np.where(accepted, proposed.log_ratio, self.log_ratio)
        jumped, stepped = max(jumps.sum(), 1), accepted & ~jumps
        steps = max(count - jumped, 1)
        return _Outcome(stepped.sum() / steps, (accepted & jumps).sum() / jumped, (1 - kept) @ stepped / steps)


class DensityTarget:
    """A surface as a target for tempering. `tries` draws are made for each particle, where few are in the support."""

    def __init__(self, surface: Surface, tries: int = 1) -> None:
        self.surface, self.tries = surface, tries

    def start(self, size: int, rng: np.random.Generator) -> tuple[Cloud, Floats]:
        cloud = self.surface.draw(size, rng)
        if self.tries == 1:
            return cloud, np.zeros(size)
        # Each place keeps one of its own draws in the support, chosen evenly, so places stay independent.
        found = (cloud.log_likelihood > -np.inf).astype(float)
        for _ in range(self.tries - 1):
            other = self.surface.draw(size, rng)
            inside = np.flatnonzero(other.log_likelihood > -np.inf)
            found[inside] += 1
            chosen = inside[rng.random(len(inside)) * found[inside] < 1]
            cloud.points[:, chosen] = other.points[:, chosen]
            cloud.log_reference[chosen] = other.log_reference[chosen]
            cloud.log_likelihood[chosen] = other.log_likelihood[chosen]
        return cloud, np.log(found / self.tries)

    def select(self, particles: Cloud, ancestors: Ints) -> Cloud:
        return particles.take(ancestors)

    def log_likelihood(self, particles: Cloud) -> Floats:
        return particles.log_likelihood

    def move(self, particles: Cloud, power: float, tuning: Moves, rng: np.random.Generator) -> Cloud:
        walkers = Walkers(self.surface, particles, power, tuning.mixture)
        for _ in range(tuning.sweeps):
            walkers.sweep(tuning.step, tuning.jump_share, rng)
        return walkers.cloud

    def tune(
        self, particles: Cloud, power: float, previous: Moves | None, rng: np.random.Generator
    ) -> tuple[Cloud, Moves]:
        moves = previous or Moves(replace(Mixture.standard(self.surface.dimension), degrees=3.0))
        memory = 1.0
        for _ in range(TRIAL_ROUNDS):
            moves, searched = _fitted(particles, moves, rng)
            walkers = Walkers(self.surface, particles, power, moves.mixture)
            for _ in range(TRIAL_SWEEPS):
                outcome = walkers.sweep(moves.step, moves.jump_share, rng)
                # Jumps favour the particles that have just jumped, so they achieve less than their rate suggests.
                jump_progress = outcome.jump_acceptance * (0.5 + 0.5 * outcome.jump_acceptance)
                progress = moves.jump_share * jump_progress + (1 - moves.jump_share) * outcome.step_progress
                memory *= 1 - progress
                moves = replace(
                    moves,
                    step=min(3.0, moves.step * math.exp(3 * (outcome.step_acceptance - STEP_ACCEPTANCE))),
                    jump_share=0.7 if jump_progress > 0.7 * outcome.step_progress else 0.2,
                    sweeps_needed=math.log(MEMORY_LEFT) / math.log1p(-min(max(progress, 1e-9), 0.99)),
                    jump_acceptance=outcome.jump_acceptance,
                    searched_acceptance=outcome.jump_acceptance if searched else moves.searched_acceptance,
                )
                if memory < MEMORY_LEFT:
                    return walkers.cloud, moves
            particles = walkers.cloud
        return particles, moves


def _fitted(cloud: Cloud, moves: Moves, rng: np.random.Generator) -> tuple[Moves, bool]:
    """`moves` with its mixture fitted to the cloud, and whether that took a new search."""
    dimension = len(cloud.points)
    # Copies are known by their bits: on a narrow peak, distinct points round to the same density.
    fingerprints = np.ascontiguousarray(cloud.points).view(np.uint64).sum(axis=0)
    _, first, copies = np.unique(fingerprints, return_index=True, return_counts=True)
    points, weights = cloud.points[:, first], Weights(np.log(copies))
    if weights.ess < min(2 * dimension, len(cloud.log_reference) / 8) + 10:
        return moves, False  # Too few distinct points to fit; steps will spread them first.
    search = moves.jump_acceptance < min(0.55, 0.75 * moves.searched_acceptance)
    if search:
        # Slow moves leave relatives close together, and extra components would only fit those families.
        ess = weights.ess / (1.5 + moves.sweeps_needed / TRIAL_SWEEPS)
        mixture = fit_mixture(points, weights, rng, ess=ess, start=moves.mixture)
    else:
        mixture = refit_mixture(moves.mixture, points, weights)
    # Light modes get more than their share of jumps, which keeps them from dying out.
    shares = 0.9 * mixture.shares + 0.1 / len(mixture.shares)
    mixture = Mixture(mixture.components, shares, degrees=4.0 + 2 * dimension)
    return replace(moves, mixture=mixture, searched_acceptance=1.04 * moves.searched_acceptance), search
