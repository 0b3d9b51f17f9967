"""`adaptive`: a pilot trains several maps, a race chooses one, and scrambled Sobol points run through it, frozen.

A first, small pilot suits a quick job. When a job has run for several times the cost of a larger one, that one
is run too, and the job starts afresh only if it finds something far better. No estimate ever mixes maps.
"""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np

from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference.mixture import Mixture
from workers.inference.rounds import Round
from workers.methods.integrals.exploration import Exploration, IntegralPlan, batch_size, sample_cost
from workers.methods.integrals.independent import Independent, IndependentTally
from workers.methods.integrals.maps import Coverage, Map, Terms, Witnesses, common_scales
from workers.methods.integrals.quasi_random import Production, Progress, Run
from workers.methods.integrals.tally import relative_errors
from workers.methods.pilots.integral import integral_pilot
from workers.report import Report
from workers.result import Code
from workers.stats.facts import ALL, Fault
from workers.stats.verdict import judge
from workers.targets.integrand import Integrand


class RaceSettings(Record):
    """How maps are compared, and when the comparison is made again."""

    finalists: int = 3
    unreliable_penalty: float = 4.0
    last_level: int = 2
    batches_before: int = 150
    """A larger pilot waits until the run has cost so many of its batches."""
    chunks_before: float = 40.0
    """A reliable run waits so many full chunks more, since a pilot also has costs that no batch shows."""
    worth_a_fresh_start: float = 3.0


RACE = RaceSettings()
_PRELIMINARY = "The search for the integrand's mass has not finished. Give the job more time."


class Adaptive(IntegralPlan):
    """The method's options, and the run that a larger pilot has to beat."""

    quasi: bool
    rethinks: bool
    """Whether a larger pilot may follow. A fresh start would waste a fixed number of samples."""
    incumbent: "Frozen | None" = None

    def after(self, model: Integrand, found: Exploration) -> Phase[Integrand, Any]:
        return _Race(replace(found, maps=(Map(),)) if found.lost.diverges else found, self)


class Preview(Independent):
    """A quick, plain first estimate, which also shows at once if the integrand is undefined."""

    plan: Adaptive

    def length(self, model: Integrand) -> int:
        return 1

    def size(self, model: Integrand, position: int, room: int | None) -> int:
        return 0

    def run(self, model: Integrand, position: int, size: int, rng: np.random.Generator) -> IndependentTally:
        return super().run(model, position, super().size(model, 0, cost.FIRST_CHUNK_SAMPLES), rng)

    def report(self, model: Integrand, tally: IndependentTally) -> Report | None:
        report = super().report(model, tally)
        return report and replace(report, facts=(Fault(ALL, Code.PRELIMINARY, _PRELIMINARY),))

    def successor(self, model: Integrand, tally: IndependentTally, folded: int) -> Phase[Integrand, Any]:
        return Independent(self.method) if all(model.constant) else integral_pilot(model, self.plan)


class Frozen(Production):
    """Production, which pauses for a larger pilot once that would be cheap beside it."""

    plan: Adaptive = field(kw_only=True)
    rival: tuple[int, float] = (0, 0.0)
    """The samples and relative error of an abandoned run, whose report stands until this one reaches either."""

    def successor(self, model: Integrand, tally: Progress, folded: int) -> Phase[Integrand, Any] | None:
        plan, count = replace(self.plan, level=self.plan.level + 1), tally.sums.count
        if not plan.rethinks or plan.level > RACE.last_level or count.bit_count() != 1:
            return None
        spare = count * self.run_of.cost(model) / plan.level
        spare -= RACE.batches_before * batch_size(model, plan.level) * sample_cost(model)
        if spare < 0 or (
            spare < RACE.chunks_before * cost.FULL_CHUNK and _error(model, self.run_of, tally, plan.row)[1]
        ):
            return None
        paused = replace(self, plan=plan, earlier=replace(tally, extras=None))
        return integral_pilot(model, replace(plan, incumbent=paused), [_highest_point(model, self.run_of.map, tally)])

    def report(self, model: Integrand, tally: Progress) -> Report | None:
        report = self.run_of.report(model, tally)
        if tally.sums.count >= self.rival[0]:
            return report
        error, reliable = _error(model, self.run_of, tally, self.plan.row)
        return report if reliable and error <= self.rival[1] else None


class _Entry(Record):
    run: Run
    progress: Progress | None = None
    variance: float = math.inf
    score: float = math.inf
    """The squared error for the work done."""


class _Race(Round[Integrand]):
    """All maps get a short trial, and the best few a longer one. An incumbent is the first entry."""

    found: Exploration
    plan: Adaptive
    finalists: tuple[_Entry, ...] = ()

    def stage(self, model: Integrand) -> str:
        return "comparing maps"

    def parts(self, model: Integrand) -> int:
        return len(self.finalists) or len(self._maps)

    def cost(self, model: Integrand) -> float:
        return self.parts(model) * self._count(model) * sample_cost(model) / (3 if self.finalists else 1)

    def explore(self, model: Integrand, part: int, rng: np.random.Generator) -> _Entry:
        if self.finalists:
            entry = self.finalists[part]
        else:
            found, mapping = self.found, self._maps[part]
            coverage = Coverage.of(model, mapping, found.witnesses, common_scales(found.witnesses))
            unsettled = found.mass.unsettled if found.mass else ""
            entry = _Entry(Run(mapping, self.plan.quasi, _seed(rng), coverage, found.lost, unsettled))
        if len(self._maps) == 1 or (self.finalists and not entry.progress):
            return entry
        run, start, count = entry.run, entry.progress.sums.count if entry.progress else 0, self._count(model)
        progress = run.advance(model, start, count, rng)
        progress = entry.progress.merge(progress) if entry.progress else progress
        error, reliable = _error(model, run, progress, self.plan.row)
        variance = error**2 + run.coverage.unseen_variance(progress.highest[0], count) + 1e-32
        # The job will be longer than its trial, so the rate at which the error falls counts too.
        # A jump gives every map the same rate, and measuring it would only add noise.
        trend = np.clip(variance / entry.variance, (start / count) ** 3, start / count) ** 0.5 if start else 1.0
        trend = 1.0 if model.jumps else trend
        score = variance * trend * run.cost(model) ** (1.5 if run.quasi else 1)
        return _Entry(run, progress, variance, float(score) * (1 if reliable else RACE.unreliable_penalty))

    def learn(self, model: Integrand, parts: Sequence[_Entry], rng: np.random.Generator) -> Phase[Integrand, Any]:
        if len(parts) > 1 and not self.finalists:
            shortfalls = _shortfalls([entry.progress for entry in parts if entry.progress])
            ranked = sorted(range(len(parts)), key=lambda index: (shortfalls[index], parts[index].score))
            chosen = {0, *(index for index in ranked[: RACE.finalists] if shortfalls[index] == min(shortfalls))}
            # One that has missed mass is not tried again, and keeps an infinite score.
            first = parts[0] if shortfalls[0] == min(shortfalls) else _Entry(parts[0].run)
            finalists = (first, *(parts[index] for index in sorted(chosen - {0})))
            return replace(self, found=replace(self.found, witnesses=()), finalists=finalists)
        scores = [entry.score for entry in parts]
        plan = replace(self.plan, incumbent=None, rethinks=self.plan.rethinks and not self.found.lost.diverges)
        winner = replace(parts[int(np.argmin(scores))].run, seed=_seed(rng), strict=True)
        if not (incumbent := self.plan.incumbent) or not incumbent.earlier or self.found.lost.diverges:
            return Frozen(winner, plan=plan)
        # The incumbent answers to the new findings too.
        coverage = replace(parts[0].run.coverage, log_scales=incumbent.run_of.coverage.log_scales)
        kept = replace(incumbent.run_of, coverage=coverage, lost=winner.lost, unsettled=winner.unsettled)
        error, reliable = _error(model, kept, incumbent.earlier, plan.row)
        if scores[0] <= min(scores) * (RACE.worth_a_fresh_start if reliable else 1):
            return replace(incumbent, run_of=kept)
        return Frozen(winner, plan=plan, rival=(incumbent.earlier.sums.count if reliable else 0, error))

    @property
    def _maps(self) -> tuple[Map, ...]:
        incumbent = self.plan.incumbent
        return (
            (incumbent.run_of.map, *self.found.maps) if incumbent and not self.found.lost.diverges else self.found.maps
        )

    def _count(self, model: Integrand) -> int:
        batch = batch_size(model, self.plan.level)
        return batch * (1 if not self.finalists else 8 if batch * sample_cost(model) < cost.FULL_CHUNK / 2 else 2)


def _error(model: Integrand, run: Run, progress: Progress, row: int) -> tuple[float, bool]:
    """The relative error of the row that matters most, with a little regard for the others, and whether it holds."""
    verdict = judge(run.report(model, progress))
    errors = relative_errors(model, verdict.estimates, progress.terms)
    return math.sqrt(errors[row] ** 2 + 0.03 * np.mean(errors**2)), verdict.reliable


def _shortfalls(trials: list[Progress]) -> list[int]:
    """For each trial, the rows in which it clearly found less than another did. Its error bar cannot show that."""
    logs = np.array([trial.terms.log_sizes for trial in trials])
    margins = 5 * np.nan_to_num(np.array([trial.terms.sizes.error / trial.terms.sizes.mean for trial in trials]))
    floor = (logs + np.log(np.maximum(1 - margins, 1e-3)) - 1e-3).max(axis=0)
    return (logs + np.log1p(margins) < floor).sum(axis=1).tolist()


def _highest_point(model: Integrand, mapping: Map, progress: Progress) -> Witnesses:
    """The largest term so far, so that a fresh start cannot forget it."""
    proposal, unit = mapping.proposal, progress.highest[1][:, None]
    if not proposal:
        proposal, unit = Mixture.standard(model.space.dimension), np.vstack([[0.5], unit])
    return Witnesses.standing_for(Terms.at(model, proposal, mapping.natural, unit), progress.sums.count)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))
