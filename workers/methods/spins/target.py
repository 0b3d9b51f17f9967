"""A spin system as a target of tempering: the prior is uniform, and the likelihood is exp(−beta H).

A rung is climbed in as many equal steps as it has sweeps, so every sweep adds to the weight:
log u = −Σₖ (betaₖ − betaₖ₋₁) H(sₖ₋₁) = −(the rung's rise in beta) × (the mean of those energies).
"""

import math
from dataclasses import dataclass

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import kernel_seed
from workers.core.records import Record
from workers.lanes import LANES
from workers.methods.spins import sweeps
from workers.targets.spins import Colors, SpinSystem


class Rung(Record):
    rise: float
    """In power, during the move."""
    sweeps: int
    clusters: bool = False


@dataclass(frozen=True)
class Configurations:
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
    def __init__(self, system: SpinSystem, search_sweeps: int = 0) -> None:
        self.system, self.search_sweeps = system, search_sweeps
        sites, links = system.sites, len(system.graph.neighbours)
        self.sweep_nanoseconds = (0.14 * sites + 0.03 * links) * (1.0 if system.graph.step else 4.0) + 3
        cluster_nanoseconds = 1.0 * sites + 0.6 * links
        self._measure_nanoseconds = (0.2 + 0.05 * system.colors) * sites + 0.1 * links + 30
        # Sweeps and cluster moves then share the time equally, which is never worse than half the best mix.
        self.cluster_period = math.ceil(cluster_nanoseconds / self.sweep_nanoseconds)
        self.typical_pull = math.sqrt(float((system.graph.couplings**2).sum()) / sites + system.graph.field**2)

    def nanoseconds(self, rung: Rung) -> float:
        """For one configuration, measuring and weighting included."""
        clusters = -(-rung.sweeps // self.cluster_period) * self.cluster_period if rung.clusters else 0
        return (rung.sweeps + clusters) * self.sweep_nanoseconds + self._measure_nanoseconds

    def start(self, size: int, rng: np.random.Generator) -> tuple[Configurations, Floats]:
        system = self.system
        spins = rng.integers(system.colors, size=(-(-size // LANES), system.sites, LANES), dtype=np.uint8)
        return self.sweep(spins, size, 0.0, Rung(0.0, 0), rng), np.full(size, system.sites * math.log(system.colors))

    def select(self, particles: Configurations, ancestors: Ints) -> Configurations:
        spins = sweeps.gather(particles.spins, ancestors)
        return Configurations(spins, particles.energies[ancestors], particles.mean_energies[ancestors])

    def log_likelihood(self, particles: Configurations) -> Floats:
        return -self.system.coldness * (particles.mean_energies + self.system.offset)

    def move(self, particles: Configurations, power: float, tuning: Rung, rng: np.random.Generator) -> Configurations:
        return self.sweep(particles.spins, len(particles.energies), power, tuning, rng)

    def tune(
        self, particles: Configurations, power: float, previous: Rung | None, rng: np.random.Generator
    ) -> tuple[Configurations, Rung]:
        rung = Rung(0.0, self.search_sweeps)
        moved = self.move(particles, power, rung, rng)
        return Configurations(moved.spins, moved.energies, moved.energies), rung

    def sweep(self, spins: Colors, size: int, power: float, rung: Rung, rng: np.random.Generator) -> Configurations:
        betas = self.system.coldness * (power + rung.rise * (np.arange(1, rung.sweeps + 1) / max(rung.sweeps, 1)))
        # Heat alone decorrelates best when half of all flips are taken, and a cold system when nearly all are.
        dampings = np.maximum(0.08, 0.5 / (1 + (self.typical_pull * betas) ** 6))
        period = self.cluster_period if rung.clusters else 0
        last, means = sweeps.anneal(spins, self.system.graph, betas, dampings, period, kernel_seed(rng))
        return Configurations(spins, last[:size], means[:size])

    def abs_magnetization(self, particles: Configurations) -> Floats:
        majorities = sweeps.majorities(particles.spins, self.system.colors)
        return self.system.abs_magnetization(majorities[: len(particles.energies)])
