"""Choose how to sample a density: survey its charts in turn, then sample from the fitted mixture if that is
sound, and by tempering if it is not or the user asked for it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.models.density import Density
from workers.models.space import Points
from workers.phase import Phase, Pilot, chunk_size
from workers.report import Report
from workers.samplers.density_survey import Survey, survey
from workers.samplers.density_tally import WeightedPoints, density_report, tally_in_blocks
from workers.samplers.density_tempering import ADVICE, DensityAis, DensitySmc, doubted
from workers.samplers.tempering import Ladder

GOOD_EFFICIENCY, SOUND_EFFICIENCY = 0.15, 0.005
EASY_SWEEPS = 15
CHUNKS_ON_TRIAL = 40


class DensitySearch(Pilot[Density]):
    method: str
    particles: int | None = None
    surveys: tuple[Survey, ...] = ()

    def learn(self, model: Density, rng: np.random.Generator) -> Phase[Density, Any]:
        index = len(self.surveys)
        surveys = (*self.surveys, survey(model.surfaces[index], index, rng))
        if not self.satisfied(surveys[-1]) and len(surveys) < len(model.surfaces):
            return replace(self, surveys=surveys)
        floor = max(each.log_z_floor for each in surveys)
        return self.production(model, [replace(each, log_z_floor=floor) for each in surveys])

    def satisfied(self, latest: Survey) -> bool:
        if not _accounts_for_all(latest):
            return False
        if self.method == "auto":
            return latest.efficiency >= GOOD_EFFICIENCY
        return max(latest.sweeps_needed) <= EASY_SWEEPS

    def production(self, model: Density, surveys: list[Survey]) -> Phase[Density, Any]:
        if self.method == "auto":
            best = best_proposal(surveys)
            if _accounts_for_all(best) and best.efficiency >= SOUND_EFFICIENCY:
                return MixtureImportance(replace(best, ladder=Ladder(np.zeros(1), ())))
        best = min(surveys, key=lambda each: (not _accounts_for_all(each), sum(each.sweeps_needed)))
        return DensityAis(best) if self.method == "ais" else DensitySmc.after(model, best, self.particles)


def best_proposal(surveys: list[Survey]) -> Survey:
    return max(surveys, key=lambda each: (_accounts_for_all(each), each.efficiency))


def _accounts_for_all(survey: Survey) -> bool:
    return survey.proposal is not None and not survey.strained and survey.log_z >= survey.log_z_floor - 1e-9


class MixtureImportance(Phase[Density, WeightedPoints]):
    """Plain importance sampling, Z = mean(target / q), from the frozen mixture q."""

    survey: Survey

    def size(self, model: Density, position: int, room: int | None) -> int:
        assert self.survey.proposal
        cost = model.surfaces[self.survey.surface].cost + self.survey.proposal.mixture.cost + model.quantities_cost
        return chunk_size(position, cost + 40, room)

    def run(self, model: Density, position: int, size: int, rng: np.random.Generator) -> WeightedPoints:
        surface, proposal = model.surfaces[self.survey.surface], self.survey.proposal
        assert proposal

        def sample(count: int) -> Points:
            cloud, located = surface.evaluate_with_values(proposal.draw(surface, count, rng))
            return Points(located.values, proposal.log_weights(cloud))

        return tally_in_blocks(model, sample, size)

    def successor(self, model: Density, tally: WeightedPoints, folded: int) -> Phase[Density, Any] | None:
        """Weights that still look unsound after a fair trial will not mend. Expectations alone are no reason."""
        if folded == CHUNKS_ON_TRIAL and tally.report("importance", (), ADVICE).doubts:
            return DensitySearch("smc")
        return None

    def report(self, model: Density, tally: WeightedPoints) -> Report:
        return doubted(density_report(model, tally, "importance", ADVICE), self.survey, moved=False)

    def draws(self, model: Density, tally: WeightedPoints) -> Mapping[str, Any]:
        return tally.draws.columns
