"""A spin system as a target of tempering: the prior is uniform, and the likelihood is exp(−beta H).

A temperature step is made in as many equal parts as it has sweeps, so every sweep adds to the weight:
log u = −Σₖ (betaₖ − betaₖ₋₁) H(sₖ₋₁) = −(the step in beta) × (the mean of those energies).
"""

import math
from dataclasses import dataclass

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import kernel_seed
from workers.core import cost
from workers.core.records import Record
from workers.lanes import LANES
from workers.methods.spins.kernels import sweeps
from workers.targets.spins import Colors, SpinSystem

_HOT_DAMPING, _COLD_DAMPING = 0.5, 0.08


class TemperatureStep(Record):
    """The moves from one temperature to the next."""

    size: float
    """The rise in inverse temperature, as a share of the model's beta."""
    sweeps: int
    clusters: bool = False


@dataclass(frozen=True)
class Configurations:
    """The particles of a spin system."""

    spins: Colors
    """(blocks, sites, LANES); lanes beyond the number of energies are spare."""
    energies: Floats
    """In kernel units."""
    mean_energies: Floats
    """Over the latest move."""

    def rows(self, chosen: Ints) -> Colors:
        """(n, sites)"""
        return self.spins[chosen // LANES, :, chosen % LANES]


class SpinTarget:
    """Moves and weighs configurations for tempering."""

    def __init__(self, system: SpinSystem) -> None:
        self.system = system
        sites, links = system.sites, len(system.graph.neighbours)
        by_table = cost.SWEEP_SITE * sites + cost.SWEEP_LINK * links
        self.sweep_nanoseconds = by_table * (1 if system.graph.step else cost.GENERAL_COUPLINGS) + 3 * cost.ARITHMETIC
        cluster_nanoseconds = cost.CLUSTER_SITE * sites + cost.CLUSTER_LINK * links
        by_site = cost.MEASURE_SITE + cost.MEASURE_SITE_COLOR * system.colors
        self._measure_nanoseconds = by_site * sites + cost.MEASURE_LINK * links + 2 * cost.TALLY
        # Sweeps and cluster moves then share the time equally, which is never worse than half the best mix.
        self.cluster_period = math.ceil(cluster_nanoseconds / self.sweep_nanoseconds)
        self.typical_coupling = math.sqrt(
            float((system.graph.couplings**2).sum() + (system.graph.fields**2).sum()) / sites
        )

    def nanoseconds(self, step: TemperatureStep) -> float:
        """For one configuration, measuring and weighting included."""
        clusters = -(-step.sweeps // self.cluster_period) * self.cluster_period if step.clusters else 0
        return (step.sweeps + clusters) * self.sweep_nanoseconds + self._measure_nanoseconds

    def start(self, size: int, rng: np.random.Generator) -> tuple[Configurations, Floats]:
        system = self.system
        spins = rng.integers(system.colors, size=(-(-size // LANES), system.sites, LANES), dtype=np.uint8)
        return self.sweep(spins, size, 0.0, TemperatureStep(0.0, 0), rng), np.full(
            size, system.sites * math.log(system.colors)
        )

    def select(self, particles: Configurations, ancestors: Ints) -> Configurations:
        spins = sweeps.gather(particles.spins, ancestors)
        return Configurations(spins, particles.energies[ancestors], particles.mean_energies[ancestors])

    def log_likelihood(self, particles: Configurations) -> Floats:
        return -self.system.scaled_beta * (particles.mean_energies + self.system.offset)

    def move(
        self, particles: Configurations, power: float, tuning: TemperatureStep, rng: np.random.Generator
    ) -> Configurations:
        return self.sweep(particles.spins, len(particles.energies), power, tuning, rng)

    def sweep(
        self, spins: Colors, size: int, beta_share: float, step: TemperatureStep, rng: np.random.Generator
    ) -> Configurations:
        betas = self.system.scaled_beta * (
            beta_share + step.size * (np.arange(1, step.sweeps + 1) / max(step.sweeps, 1))
        )
        # A hot system decorrelates best when half of all free flips are taken, and a cold one when nearly all are.
        dampings = np.maximum(_COLD_DAMPING, _HOT_DAMPING / (1 + (self.typical_coupling * betas) ** 6))
        period = self.cluster_period if step.clusters else 0
        last, means = sweeps.anneal(spins, self.system.graph, betas, dampings, period, kernel_seed(rng))
        return Configurations(spins, last[:size], means[:size])

    def abs_magnetization(self, particles: Configurations) -> Floats:
        majorities = sweeps.majorities(particles.spins, self.system.colors)
        return self.system.abs_magnetization(majorities[: len(particles.energies)])
