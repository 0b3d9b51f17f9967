"""The pilot of `adaptive`: search, train proposals, race them, and freeze the winner.

A first, small pilot suits a quick job. When a job has run for several times the cost of a larger one, that one
is run too, and the job starts afresh only if it finds something far better. No estimate ever mixes proposals.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import Phase, Pilot, chunk_size
from workers.core.records import Record
from workers.methods.adaptive.evidence import Evidence
from workers.methods.adaptive.exploration import Exploration, budget_for
from workers.methods.adaptive.production import Production, Progress, Run, paused
from workers.methods.adaptive.proposals import Proposal, Sample
from workers.methods.adaptive.race import race, trial_error
from workers.methods.integrals.independent import Independent, IndependentTally
from workers.report import Report
from workers.result import JobWarning
from workers.targets.integrand import Integrand

LAST_LEVEL = 2
_BATCHES_BEFORE = 150
_WORTH_A_FRESH_START = 3.0
_PRELIMINARY = JobWarning(
    code="preliminary", message="The search for the integrand's mass has not finished. Give the job more time."
)


class Settings(Record):
    quasi: bool
    family: str
    """The one kind of map that may be used, or "auto"."""
    level: int = 0
    rethinks: bool = True
    """Whether a larger pilot may follow. A fresh start would waste a fixed number of samples."""


class Glance(Independent):
    """A quick, plain first estimate, which also shows at once if the integrand is undefined."""

    settings: Settings

    def length(self, model: Integrand) -> int:
        return 1

    def size(self, model: Integrand, position: int, room: int | None) -> int:
        return 0

    def run(self, model: Integrand, position: int, size: int, rng: np.random.Generator) -> IndependentTally:
        return super().run(model, position, chunk_size(0, self.cost(model), 4096), rng)

    def report(self, model: Integrand, tally: IndependentTally) -> Report | None:
        report = super().report(model, tally)
        return report and replace(report, doubts=(_PRELIMINARY,))

    def successor(self, model: Integrand, tally: IndependentTally, folded: int) -> Phase[Integrand, Any]:
        return Independent(self.method) if all(model.constant) else Learning(self.settings)


class Frozen(Production):
    settings: Settings = Settings(True, "auto")
    rival: tuple[int, float] = (0, 0.0)
    """The samples and relative error of an abandoned run, whose report stands until this one reaches either."""

    def successor(self, model: Integrand, tally: Progress, folded: int) -> Phase[Integrand, Any] | None:
        settings, count = replace(self.settings, level=self.settings.level + 1), tally.sums.count
        budget = budget_for(model, settings.level)
        due = (
            count * self.run_of.cost(model)
            > _BATCHES_BEFORE * settings.level * budget.batch * budget.sample_nanoseconds
        )
        if due and settings.rethinks and settings.level <= LAST_LEVEL and count.bit_count() == 1:
            return Learning(settings, replace(self, settings=settings, earlier=paused(tally)))
        return super().successor(model, tally, folded)

    def report(self, model: Integrand, tally: Progress) -> Report | None:
        report = self.run_of.report(model, tally)
        if tally.sums.count < self.rival[0] and (report.doubts or trial_error(model, report, tally) > self.rival[1]):
            return None
        return report


class Learning(Pilot[Integrand]):
    settings: Settings
    incumbent: Frozen | None = None

    def learn(self, model: Integrand, rng: np.random.Generator) -> Phase[Integrand, Any]:
        settings, incumbent = self.settings, self.incumbent
        earlier = incumbent.earlier if incumbent else None
        clues = [_highest_point(model, incumbent.run_of, earlier)] if incumbent and earlier else []
        found = Exploration(model, settings.family, settings.level, clues, rng)
        evidence = Evidence(found.log_scales, found.edge)
        if found.diverges:
            # A map that chased a divergence would only measure the range of floats.
            run = Run(Proposal(), settings.quasi, _seed(rng), replace(evidence, strict=True))
            return Frozen(run, settings=replace(settings, rethinks=False))

        proposals = [incumbent.run_of.proposal, *found.proposals] if incumbent else found.proposals
        runs = [Run(each, settings.quasi, _seed(rng), evidence.audited(each, found.samples)) for each in proposals]
        scores = race(model, runs, found.budget, rng)
        winner = runs[int(np.argmin(scores))]
        run = replace(winner, seed=_seed(rng), evidence=replace(winner.evidence, strict=True))
        if not incumbent or not earlier:
            return Frozen(run, settings=settings)

        # The incumbent answers to the new evidence too.
        kept = replace(
            incumbent.run_of,
            evidence=replace(incumbent.run_of.evidence, edge=found.edge, masses=runs[0].evidence.masses),
        )
        report = kept.report(model, earlier)
        if scores[0] <= min(scores) * (1 if report.doubts else _WORTH_A_FRESH_START):
            return replace(incumbent, run_of=kept)
        rival = (0 if report.doubts else earlier.sums.count, trial_error(model, report, earlier))
        return Frozen(run, settings=settings, rival=rival)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def _highest_point(model: Integrand, run: Run, progress: Progress) -> Sample:
    """The largest term so far as a sample of one, so that a fresh start cannot forget it."""
    sample = run.proposal.sample(model, progress.highest[1][:, None])
    return replace(sample, log_density=sample.log_density + math.log(progress.sums.count))
