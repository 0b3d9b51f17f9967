"""DWIS on continuous points: alternate population control with R-type moves, and average after the burn-in.

Ẑ is the mean over the kept iterations t of Ẑₜ, and a mean is Σₜ Σᵢ w h(x) / Σₜ Σᵢ w (Liang 2002).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from workers.arrays import Bools, Floats, Ints
from workers.core import cost
from workers.core.phase import ModelT
from workers.inference.kernels import Independence, Kernel, RandomWalk
from workers.inference.mixture import Defensive
from workers.inference.replicates import Populations, Replicated, Replicates
from workers.methods.dynamic.population import Population, Rules, trace_columns, traced
from workers.methods.tallies import tally_population
from workers.report import Report
from workers.result import Code
from workers.stats.estimates import half_width
from workers.stats.facts import ALL, Fault
from workers.stats.weights import Weights
from workers.targets.density import Density
from workers.targets.target import Particles, Target, Tempered

MOST_KEPT_NUMBERS = 6_000_000
LONGEST_POPULATION = 65.0
"""In full chunks of work."""


@dataclass(frozen=True)
class PointMover:
    """A Metropolis–Hastings kernel's proposals and ratios, for R-type moves to use."""

    density: Tempered
    kernel: Kernel

    @staticmethod
    def of(target: Target, proposal: Defensive, rules: Rules, inverse_temperature: float = 1.0) -> "PointMover":
        kernel = RandomWalk(proposal.fitted) if rules.random_walk else Independence(proposal)
        return PointMover(Tempered(target, inverse_temperature), kernel)

    def select(self, particles: Particles, ancestors: Ints) -> Particles:
        return particles.take(ancestors)

    def propose(self, particles: Particles, rng: np.random.Generator) -> tuple[Particles, Floats]:
        return self.kernel.log_ratio(self.density, particles, rng)

    def choose(self, goes: Bools, proposed: Particles, particles: Particles) -> Particles:
        return proposed.where(goes, particles)


def most_members(density: Density, kept_iterations: int) -> int:
    """How many members a population may have, all its kept iterations being in memory at once."""
    return MOST_KEPT_NUMBERS // (kept_iterations * (density.space.dimension + len(density.names) + 4))


def dwis_populations(density: Density, rules: Rules, move_nanoseconds: float, fewest: int) -> Populations:
    each = move_nanoseconds * (1 + rules.burn_in + rules.iterations)
    largest = max(
        16, cost.affordable(each, LONGEST_POPULATION, fewest, 2 * most_members(density, rules.iterations) // 3)
    )
    # Each iteration adds up to about 1 / N to the variance of log Ẑ.
    first = min(largest, max(fewest, 9 * (rules.burn_in + rules.iterations)))
    return rules.populations(Populations(first, min(first, 32), largest, cost.affordable(each)))


class Dwis(Replicated[ModelT]):
    """One dynamically weighted population a chunk."""

    rules: Rules

    def iterate(
        self, density: Density, mover: PointMover, particles: Particles, log_weights: Floats, rng: np.random.Generator
    ) -> Replicates:
        """Run one population from a correctly weighted start."""
        rules, population = self.rules, Population(particles, log_weights, self.rules, rng)
        log_z, points, logs = [population.log_z], [], []
        population.note()
        for iteration in range(rules.burn_in + rules.iterations):
            population.control(mover.select)
            population.move(mover)
            population.note()
            log_z.append(population.log_z)
            if iteration >= rules.burn_in:
                weights = population.weights
                points.append(population.particles.points)
                logs.append(weights.logs - math.log(len(weights) * rules.iterations))
        pooled = np.concatenate(logs)
        located, _ = mover.density.target.transform.locate(np.concatenate(points, axis=1))
        series = (np.array(log_z), np.empty((0, len(log_z))))
        tally = tally_population(density, located.values, Weights(pooled + math.log(len(pooled))), rng, series=series)
        # Iterations share their ancestors, so their effective sizes do not add up.
        ess = float(tally.sums["ess"]) / rules.iterations
        return traced(replace(tally, sums={"ess": ess}), population)

    def checked(self, report: Report, tally: Replicates) -> Report:
        """Moves keep the expected total weight. If all populations lose some, it sits with members too rare to
        have been drawn, and the means lack their part."""
        columns = tally.levels.columns()
        lost = columns["log_z"][0] - columns["log_z"]
        if not (lost > 2 * half_width(report.degrees) * columns["log_z_std_error"].max() + 1e-9).any():
            return report
        message = (
            f"The populations lost {-math.expm1(-lost.max()):.1%} of their weight, so the means may be biased. "
            "Use a smaller ratio_bound or critical_weight, or the fitted proposal."
        )
        return report.stating(Fault(ALL, Code.WEIGHT_LOST, message))

    def series(self, model: ModelT, tally: Replicates) -> Mapping[str, Any]:
        log_z = tally.levels.columns()["log_z"]
        return {"iteration": np.arange(len(log_z)), **trace_columns(tally), "weight_kept": np.exp(log_z - log_z[0])}
