"""DWIS on points in a chart: alternate population control with R-type moves, and average after the burn-in.

Ẑ is the mean over the kept iterations t of Ẑₜ, and a mean is Σₜ Σᵢ w h(x) / Σₜ Σᵢ w (Liang 2002).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from workers.arrays import Bools, Floats, Ints
from workers.core.phase import FULL_CHUNK_NANOSECONDS, ModelT
from workers.inference.replicates import Populations, Replicated, Replicates
from workers.methods.density.proposal import Proposal
from workers.methods.density.tally import tally_population
from workers.methods.dynamic.population import Population, Rules, trace_columns, traced
from workers.report import Report
from workers.stats.estimates import half_width
from workers.stats.weights import Weights
from workers.targets.density import Cloud, Density, Surface

MOST_KEPT_NUMBERS = 6_000_000
LONGEST_POPULATION = 4e9
"""Nanoseconds."""


@dataclass(frozen=True)
class PointMover:
    """Proposes fresh draws from a fitted mixture, or random-walk steps shaped like its components."""

    surface: Surface
    proposal: Proposal
    random_walk: bool
    power: float = 1.0

    def select(self, particles: Cloud, ancestors: Ints) -> Cloud:
        return particles.take(ancestors)

    def propose(self, particles: Cloud, rng: np.random.Generator) -> tuple[Cloud, Floats]:
        dimension, count = particles.points.shape
        if not self.random_walk:
            proposed = self.surface.evaluate(self.proposal.draw(self.surface, count, rng))
            return proposed, self._log_excess(proposed) - self._log_excess(particles)
        mixture = self.proposal.mixture
        labels = np.asarray(np.searchsorted(np.cumsum(mixture.shares[:-1]), rng.random(count)))
        # The best step for a normal target (Roberts, Gelman and Gilks 1997).
        steps = mixture.place(labels, rng.normal(0, 2.38 / math.sqrt(dimension), (dimension, count)))
        steps -= np.array([component.centre for component in mixture.components]).T[:, labels]
        proposed = self.surface.evaluate(particles.points + steps)
        return proposed, proposed.log_target(self.power) - particles.log_target(self.power)

    def choose(self, goes: Bools, proposed: Cloud, particles: Cloud) -> Cloud:
        return proposed.where(goes, particles)

    def _log_excess(self, cloud: Cloud) -> Floats:
        """Of the target over the proposal."""
        logs = self.proposal.log_weights(cloud)
        return np.where(logs > -np.inf, logs - (1 - self.power) * cloud.log_likelihood, -np.inf)


def most_members(density: Density, kept_iterations: int) -> int:
    """How many members a population may have, all its kept iterations being in memory at once."""
    return MOST_KEPT_NUMBERS // (kept_iterations * (density.space.dimension + len(density.names) + 4))


def dwis_populations(density: Density, rules: Rules, move_nanoseconds: float, fewest: int) -> Populations:
    cost = move_nanoseconds * (1 + rules.burn_in + rules.iterations)
    largest = int(max(16, min(most_members(density, rules.iterations) / 1.5, max(fewest, LONGEST_POPULATION / cost))))
    # Each iteration adds up to about 1 / N to the variance of log Ẑ.
    first = min(largest, max(fewest, 9 * (rules.burn_in + rules.iterations)))
    return rules.populations(Populations(first, min(first, 32), largest, int(FULL_CHUNK_NANOSECONDS / cost)))


class Dwis(Replicated[ModelT]):
    rules: Rules

    def iterate(
        self, density: Density, mover: PointMover, cloud: Cloud, log_weights: Floats, rng: np.random.Generator
    ) -> Replicates:
        """Run one population from a correctly weighted start."""
        rules, population = self.rules, Population(cloud, log_weights, self.rules, rng)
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
        located, _ = mover.surface.chart.locate(np.concatenate(points, axis=1))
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
        return report.doubting("weight_lost", message)

    def series(self, model: ModelT, tally: Replicates) -> Mapping[str, Any]:
        log_z = tally.levels.columns()["log_z"]
        return {"iteration": np.arange(len(log_z)), **trace_columns(tally), "weight_kept": np.exp(log_z - log_z[0])}
