"""Importance sampling of a density from the user's proposal, or from the variables' own measures: Z = mean(w)."""

import math

import numpy as np

from workers.core.phase import Phase, Pilot, chunk_size
from workers.methods.density.tally import density_report, tally_in_blocks
from workers.report import Report
from workers.stats.findings import Findings
from workers.stats.weights import Weights
from workers.targets.density import Density
from workers.targets.space import Points

ADVICE = "Use a wider proposal nearer the mass, or the method auto."


class SupportCheck(Pilot[Density]):
    """Measures the mass that the proposal can never reach, which no diagnostic of its draws could see."""

    def learn(self, model: Density, rng: np.random.Generator) -> "DensityImportance":
        points = model.space.missed(rng, chunk_size(4, model.space.cost + model.likelihood.cost, None))
        log_weights = points.log_weight + model.likelihood.log_sum(points.values, points.log_weight)
        return DensityImportance(Weights(log_weights).log_mean)


class DensityImportance(Phase[Density, Findings]):
    log_missed: float = -math.inf

    def size(self, model: Density, position: int, room: int | None) -> int:
        return chunk_size(position, model.space.cost + model.likelihood.cost + model.quantities_cost + 20, room)

    def run(self, model: Density, position: int, size: int, rng: np.random.Generator) -> Findings:
        def sample(count: int) -> Points:
            points = model.space.draw(rng, count)
            return Points(points.values, points.log_weight + model.likelihood.log_sum(points.values, points.log_weight))

        return tally_in_blocks(model, sample, size)

    def report(self, model: Density, tally: Findings) -> Report:
        report = density_report(model, tally, "importance", ADVICE)
        log_z = report.estimates["log_z"]
        if log_z.value is None or self.log_missed < log_z.value + math.log(0.1 * (log_z.std_error or 0) + 1e-15):
            return report
        message = f"The proposal for {', '.join(model.space.uncovered)} cannot reach part of the mass. {ADVICE}"
        return report.doubting("proposal_support", message)
