"""Choose how to sample a density: survey its charts in turn, then sample from the fitted mixture if that is
sound, and by tempering if it is not or the user asked for it."""

from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import Phase, Pilot, chunk_size
from workers.inference.tempering import Ladder
from workers.methods.density.survey import Survey, survey
from workers.methods.density.tally import density_report, tally_in_blocks
from workers.methods.density.tempering import ADVICE, DensityAis, DensitySmc, doubted
from workers.report import Report
from workers.stats.diagnostics import judge
from workers.stats.findings import Findings
from workers.targets.density import Density
from workers.targets.space import Points

GOOD_EFFICIENCY, SOUND_EFFICIENCY = 0.15, 0.005
EASY_SWEEPS = 15
LARGEST_SHORTFALL = 5.0
CHUNKS_ON_TRIAL, MOST_REPAIRS = 12, 3
REPAIR_NANOSECONDS = 2e8


class DensitySearch(Pilot[Density]):
    method: str
    particles: int | None = None
    surveys: tuple[Survey, ...] = ()
    postponed: bool = False
    """Whether the first chart was given up, to be tried again only if no other will do."""

    def learn(self, model: Density, rng: np.random.Generator) -> Phase[Density, Any]:
        count = len(model.surfaces)
        index = (len(self.surveys) + self.postponed) % count
        latest = survey(model.surfaces[index], index, index > 0 or self.postponed or count == 1, rng)
        if latest is None:
            return replace(self, postponed=True)
        surveys = (*self.surveys, latest)
        if not self.satisfied(latest) and len(surveys) < count:
            return replace(self, surveys=surveys)
        floor = max(each.log_z_floor for each in surveys)
        return self.production(model, [replace(each, log_z_floor=floor) for each in surveys])

    def satisfied(self, latest: Survey) -> bool:
        """Tempering, too, is checked against a good proposal, and its moves are quick only in a good chart."""
        good = latest.complete and not latest.spiky and latest.efficiency >= GOOD_EFFICIENCY
        good = good and latest.log_z - latest.log_z_tempered < LARGEST_SHORTFALL
        return good and (self.method == "auto" or max(latest.sweeps_needed) <= EASY_SWEEPS)

    def production(self, model: Density, surveys: list[Survey]) -> Phase[Density, Any]:
        if self.method == "auto":
            best = best_proposal(surveys)
            if best.complete and best.efficiency >= SOUND_EFFICIENCY:
                return MixtureImportance(replace(best, ladder=Ladder(np.zeros(1), ())))
        best = min(surveys, key=lambda each: (not each.complete, sum(each.sweeps_needed)))
        return DensityAis(best) if self.method == "ais" else DensitySmc.after(model, best, self.particles)


def best_proposal(surveys: list[Survey]) -> Survey:
    return max(surveys, key=lambda each: (each.complete, each.efficiency / (4 if each.spiky else 1)))


class ProposalRepair(Pilot[Density]):
    """A long run reaches farther into the tails than the first pilot did. Patch there, and start afresh."""

    survey: Survey
    repairs: int

    def learn(self, model: Density, rng: np.random.Generator) -> "MixtureImportance":
        assert self.survey.proposal
        surface = model.surfaces[self.survey.surface]
        size = int(REPAIR_NANOSECONDS * 2**self.repairs / self.survey.proposal.cost(surface))
        return MixtureImportance(self.survey.retried(surface, max(size, 8000), rng), self.repairs + 1)


class MixtureImportance(Phase[Density, Findings]):
    """Plain importance sampling, Z = mean(target / q), from the frozen mixture q."""

    survey: Survey
    repairs: int = 0

    def size(self, model: Density, position: int, room: int | None) -> int:
        assert self.survey.proposal
        cost = self.survey.proposal.cost(model.surfaces[self.survey.surface])
        return chunk_size(position, cost + model.quantities_cost, room)

    def run(self, model: Density, position: int, size: int, rng: np.random.Generator) -> Findings:
        surface, proposal = model.surfaces[self.survey.surface], self.survey.proposal
        assert proposal

        def sample(count: int) -> Points:
            cloud, located = surface.evaluate_with_values(proposal.draw(surface, count, rng))
            return Points(located.values, proposal.log_weights(cloud))

        return tally_in_blocks(model, sample, size)

    def successor(self, model: Density, tally: Findings, folded: int) -> Phase[Density, Any] | None:
        """Expectations are no reason for a repair: theirs may be a tail that no proposal can mend."""
        due = self.repairs < MOST_REPAIRS and folded % (CHUNKS_ON_TRIAL << self.repairs) == 0
        return ProposalRepair(self.survey, self.repairs) if due and judge(["z"], tally.tally.z, "").doubts else None

    def report(self, model: Density, tally: Findings) -> Report:
        return doubted(density_report(model, tally, "importance", ADVICE), self.survey, moved=False)
