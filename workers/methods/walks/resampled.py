"""Growth with resampling: independent runs of a `population`, each giving the product estimate of the count."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from workers.core.phase import FULL_CHUNK_NANOSECONDS, Pilot
from workers.inference.replicates import Populations, Replicated, Replicates
from workers.methods.walks.guide import Guide
from workers.methods.walks.pilot import learn_guide, particles_needed, step_nanoseconds
from workers.methods.walks.population import Population, largest_population, steering_beta
from workers.methods.walks.tally import (
    draw_quota,
    growth_report,
    series_lengths,
    series_rows,
    series_table,
    summed_series,
    walk_draws,
)
from workers.report import Report
from workers.targets.lattices import Walks

FEWEST_PARTICLES = 8


class ResampledPilot(Pilot[Walks]):
    particles: int | None

    def learn(self, model: Walks, rng: np.random.Generator) -> "Resampled":
        guide = learn_guide(model, rng)
        if self.particles:
            return Resampled(Populations.fixed(self.particles), guide)
        usual = int(FULL_CHUNK_NANOSECONDS / (200 + 3 * model.steps * step_nanoseconds(model)))
        first = max(particles_needed(model), min(usual, 2000))
        return Resampled(Populations(first, FEWEST_PARTICLES, largest_population(model), usual), guide)


class Resampled(Replicated[Walks]):
    guide: Guide

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> Replicates:
        population = Population(model, self.guide)
        weights = population.grow(size, rng)
        lengths = series_lengths(model.steps)
        log_units = population.log_units[lengths]
        series = series_rows(*summed_series(population.ledger.sums[lengths], log_units), population.survival[lengths])
        draws = None
        if weights.ess and (quota := draw_quota(model.steps, position)):
            paths = np.stack([population.path(particle) for particle in weights.ancestors(quota, rng)])
            draws = walk_draws(paths, np.full(quota, weights.log_mean))
        means = weights.average(population.values[model.rows])
        survivors = size * population.survival[model.steps] if weights.ess else 0.0
        return Replicates.one(
            size, weights.log_mean, means, weights.ess, series, draws, survivors=survivors, begun=size
        )

    def report(self, model: Walks, tally: Replicates) -> Report:
        advice = "Let the job run longer, allow more particles, or shorten the walk."
        return growth_report(model, tally, "smc", model.beta - steering_beta(model), advice)

    def series(self, model: Walks, tally: Replicates) -> Mapping[str, Any]:
        return series_table(tally.levels, series_lengths(model.steps))
