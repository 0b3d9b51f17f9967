"""`dwis` and `sdwis` on a density, with the proposals and the ladder that a survey froze."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any

import numpy as np

from workers.core.phase import Phase
from workers.errors import SamplingError
from workers.inference.replicates import Replicates
from workers.inference.smc import final_population
from workers.inference.tempering import Tempering
from workers.methods.density.moves import DensityTarget
from workers.methods.density.proposal import Proposal
from workers.methods.density.search import DensitySearch, best_proposal
from workers.methods.density.survey import Survey
from workers.methods.density.tally import density_report, tally_population
from workers.methods.density.tempering import ADVICE, FEWEST_VECTORISED, DensitySmc, doubted
from workers.methods.dynamic.dwis import Dwis, PointMover, dwis_populations
from workers.methods.dynamic.population import Climber, Rules, trace_columns, traced
from workers.report import Report
from workers.targets.density import Density

DIRECT_EFFICIENCY = 0.02
"""A proposal that is this good gives the first population; otherwise tempering does."""


class DynamicSearch(DensitySearch):
    rules: Rules = field(kw_only=True)

    def production(self, model: Density, surveys: list[Survey]) -> Phase[Density, Any]:
        best, tempering = best_proposal(surveys), super().production(model, surveys)
        assert isinstance(tempering, DensitySmc)
        if not best.proposal or not tempering.survey.proposal:
            raise SamplingError(f"The pilot found no point at which the density is above zero. {ADVICE}")
        if self.method == "sdwis":
            return DensitySdwis(self.rules.populations(tempering.populations), tempering.survey, self.rules)
        direct = best.complete and best.efficiency >= DIRECT_EFFICIENCY
        cost = 2 * best.proposal.cost(model.surfaces[best.surface]) + model.quantities_cost + 150
        fewest = max(FEWEST_VECTORISED, int(20 / best.efficiency)) if direct else tempering.populations.first
        populations = dwis_populations(model, self.rules, cost, fewest)
        if not direct and not self.rules.sizes:
            populations = replace(populations, usual=min(populations.usual, tempering.populations.usual))
        return DensityDwis(populations, self.rules, best if direct else tempering.survey, direct)


class DensityDwis(Dwis[Density]):
    survey: Survey
    direct: bool

    def run(self, model: Density, position: int, size: int, rng: np.random.Generator) -> Replicates:
        surface, proposal = model.surfaces[self.survey.surface], self.survey.proposal
        assert proposal
        if self.direct:
            cloud = surface.evaluate(proposal.draw(surface, size, rng))
            logs = proposal.log_weights(cloud)
        else:
            tempering = Tempering(DensityTarget(surface, self.survey.tries), self.survey.ladder)
            cloud, weights = final_population(tempering, size, rng, 1)
            logs = weights.logs
        return self.iterate(model, PointMover(surface, proposal, self.rules.random_walk), cloud, logs, rng)

    def report(self, model: Density, tally: Replicates) -> Report:
        report = doubted(density_report(model, tally, "dwis", ADVICE), self.survey, moved=not self.direct)
        return self.checked(report, tally)


class DensitySdwis(DensitySmc):
    """The kernel that extends a member is the rung's tuned Metropolis move, and DWIS uses the rung's mixture."""

    rules: Rules

    def run(self, model: Density, position: int, size: int, rng: np.random.Generator) -> Replicates:
        surface, ladder = model.surfaces[self.survey.surface], self.survey.ladder
        tempering = Tempering(DensityTarget(surface, self.survey.tries), ladder)

        def mover_at(level: int) -> PointMover:
            mixture = ladder.tunings[level].mixture
            return PointMover(surface, Proposal(mixture), self.rules.random_walk, float(ladder.powers[level]))

        climber = Climber(tempering, mover_at, self.rules)
        log_z, means = np.empty(len(ladder.powers)), np.zeros((2, len(ladder.powers)))
        for level, (cloud, weights) in enumerate(climber.climb(size, rng)):
            log_z[level], means[0, level] = weights.log_mean, weights.average(cloud.log_likelihood)
        means[1, -1] = means[0, -1] - means[0, -2]
        located, _ = surface.chart.locate(cloud.points)
        return traced(tally_population(model, located.values, weights, rng, series=(log_z, means)), climber.population)

    def report(self, model: Density, tally: Replicates) -> Report:
        return replace(super().report(model, tally), method="sdwis")

    def series(self, model: Density, tally: Replicates) -> Mapping[str, Any]:
        columns = super().series(model, tally)
        levels = np.searchsorted(self.survey.ladder.powers[:-1], columns["power"], side="right") - 1
        return {**columns, **{name: column[levels] for name, column in trace_columns(tally).items()}}
