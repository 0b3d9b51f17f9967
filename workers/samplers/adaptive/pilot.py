"""The pilot of `adaptive`: search, train proposals, race them, and freeze the winner.

A first, small pilot suits a quick job. When a job has run for several times the cost of a larger one, that one
is run too, and the job starts afresh only if it finds something far better. No estimate ever mixes proposals.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.models.integrand import Integrand
from workers.phase import Phase, Pilot, chunk_size
from workers.records import Record
from workers.report import Report
from workers.result import JobWarning
from workers.samplers.adaptive import training
from workers.samplers.adaptive.edges import Edge, worst_edge
from workers.samplers.adaptive.evidence import Evidence
from workers.samplers.adaptive.production import SCRAMBLES, Production, Progress, Run, paused
from workers.samplers.adaptive.proposals import Proposal, Sample, has_natural_chart
from workers.samplers.adaptive.search import Budget, Find, combined, find_parts
from workers.samplers.integration import Independent, IndependentTally, relative_errors
from workers.stats.mixture import Mixture
from workers.stats.weights import Weights

LAST_LEVEL = 2
_MOST_SEARCHED_DIMENSIONS = (48, 100, 200)
_MOST_NUMBERS = 1 << 22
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
        due = count * self.run_of.cost(model) > 150 * _budget(model, settings.level).batch * _sample_cost(model)
        if due and settings.rethinks and settings.level <= LAST_LEVEL and count.bit_count() == 1:
            return Learning(settings, replace(self, settings=settings, earlier=paused(tally)))
        return super().successor(model, tally, folded)

    def report(self, model: Integrand, tally: Progress) -> Report | None:
        report = self.run_of.report(model, tally)
        if tally.sums.count < self.rival[0] and (report.doubts or _error(model, report, tally) > self.rival[1]):
            return None
        return report


class Learning(Pilot[Integrand]):
    settings: Settings
    incumbent: Frozen | None = None

    def learn(self, model: Integrand, rng: np.random.Generator) -> Phase[Integrand, Any]:
        settings, incumbent = self.settings, self.incumbent
        budget = _budget(model, settings.level)
        proposals, samples = _explore(model, settings, budget, rng)
        evidence = Evidence(_log_scales(samples), _edge(model, samples, rng))
        if evidence.edge.log_lost.max() > 0:
            # A map that chased a divergence would only measure the range of floats.
            run = Run(Proposal(), settings.quasi, _seed(rng), replace(evidence, strict=True))
            return Frozen(run, settings=replace(settings, rethinks=False))
        if incumbent and incumbent.earlier:
            proposals.insert(0, incumbent.run_of.proposal)
            samples.append(_highest_point(model, incumbent.run_of, incumbent.earlier))
        runs = [
            Run(proposal, settings.quasi, _seed(rng), evidence.audited(proposal, samples)) for proposal in proposals
        ]
        scores = _race(model, runs, budget, rng)
        winner = runs[int(np.argmin(scores))]
        chosen = Frozen(
            replace(winner, seed=_seed(rng), evidence=replace(winner.evidence, strict=True)), settings=settings
        )
        if not incumbent or not incumbent.earlier:
            return chosen
        if scores[0] <= _WORTH_A_FRESH_START * min(scores):
            return incumbent
        report = incumbent.run_of.report(model, incumbent.earlier)
        trusted = not report.doubts and runs[0].evidence.unseen(incumbent.earlier.highest[0]) == 0
        return replace(chosen, rival=(incumbent.earlier.sums.count * trusted, _error(model, report, incumbent.earlier)))


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def _sample_cost(model: Integrand) -> float:
    return model.cost + 40 * model.space.dimension + 100


def _budget(model: Integrand, level: int) -> Budget:
    dimension, cost = model.space.dimension, _sample_cost(model)
    wanted = max(2048, 100 * min(dimension, _MOST_SEARCHED_DIMENSIONS[0])) * 4**level
    affordable = min(wanted, 1e8 * 4**level / cost, _MOST_NUMBERS / (dimension + len(model.rows)))
    return Budget(1 << int(math.log2(max(affordable, SCRAMBLES * 2))), 1.5e9 * 1.5**level, cost)


def _explore(
    model: Integrand, settings: Settings, budget: Budget, rng: np.random.Generator
) -> tuple[list[Proposal], list[Sample]]:
    """Proposals worth a trial, and the samples taken on the way. The last latent one shows the mass best."""
    dimension, family = model.space.dimension, settings.family
    first = Proposal().sample(model, training.quasi_unit(dimension, budget.batch, rng))
    proposals: list[Proposal] = [Proposal()] if family in ("auto", "none") else []
    samples, latent = [first], first

    if dimension <= _MOST_SEARCHED_DIMENSIONS[settings.level] or family == "mixture":
        finds = find_parts(model, first, budget, rng)
        samples += [find.sample for find in finds]
        if Weights(logs := training.importance(first)).ess > 0.05 * budget.batch:
            finds.insert(0, Find(first, logs))
        for natural in (False, True)[: 1 + has_natural_chart(model.space)]:
            if mixture := combined(finds, natural, rng):
                mixture, sample = training.balanced(model, mixture, natural, budget, rng)
                samples += [training.far_tails(model, mixture, natural, budget.batch, rng), sample]
                latent = latent if natural else sample
                widths = (1.0, 1 + 0.5 / math.sqrt(dimension)) if family in ("auto", "mixture") else ()
                proposals += [training.defended(mixture, natural, width) for width in widths]
    if family in ("auto", "axes"):
        budget.nanoseconds = max(budget.nanoseconds, 1e9 if len(samples) > 1 else 4e9)
        patience = 2 + settings.level
        axis_map, sample = training.train_axes(model, training.fitted_axes(latent), budget, patience, rng)
        maps, latent = [axis_map], max(latent, sample, key=lambda each: Weights(training.importance(each)).ess)
        if (rotation := training.leading_directions(latent, rng)) is not None:
            maps.append(training.train_axes(model, training.fitted_axes(latent, rotation), budget, patience, rng)[0])
        proposals += [each.widened(width) for each in maps for width in (1.0, 1 + 0.4 / math.sqrt(dimension))]
        if dimension <= 4:
            proposals.append(training.fitted_axes(latent).widened(1.5))
    return proposals or [training.defended(Mixture.standard(dimension), False, 1.0)], [*samples, latent]


def _log_scales(samples: list[Sample]) -> Floats:
    """Each row's absolute integral, from the sample that measures it best. A row never seen is left out."""
    sizes = np.array([np.abs(sample.batch.terms).mean(axis=1) for sample in samples])
    logs = np.log(sizes) + [sample.batch.log_units for sample in samples]
    ess = np.nan_to_num(sizes**2 / [np.square(sample.batch.terms).mean(axis=1) for sample in samples])
    best = np.where((ess > 0.01) | (ess == ess.max(axis=0)), logs, -np.inf).max(axis=0)
    return np.where(best > -np.inf, best, np.inf)


def _edge(model: Integrand, samples: list[Sample], rng: np.random.Generator) -> Edge:
    latent = samples[-1]
    weights = Weights(training.importance(latent))
    if not weights.ess or _sample_cost(model) > 1e6:
        return Edge("", np.full(len(model.rows), -np.inf))
    centres = weights.average(latent.coordinates)
    widths = np.sqrt(weights.average((latent.coordinates - centres[:, None]) ** 2)) + 1e-300
    edges = [worst_edge(model, latent.coordinates[:, weights.ancestors(3, rng)], widths, rng)]
    if np.abs(centres).max() > 5:  # a search that chased a divergence has left no room to look outward
        start = samples[0].coordinates[:, rng.integers(len(weights), size=3)]
        lost = (edge := worst_edge(model, start, np.ones(len(widths)), rng)).log_lost
        edges.append(replace(edge, log_lost=np.where(lost > math.log(0.01), lost, -np.inf)))
    return max(edges, key=lambda edge: edge.log_lost.max())


def _highest_point(model: Integrand, run: Run, progress: Progress) -> Sample:
    """The largest term so far as a sample of one, so that a fresh start cannot forget it."""
    sample = run.proposal.sample(model, progress.highest[1][:, None])
    return replace(sample, log_density=sample.log_density + math.log(progress.sums.count))


def _error(model: Integrand, report: Report, progress: Progress) -> float:
    """The targeted estimate's relative error, with a little regard for the others."""
    errors = relative_errors(model, report.estimates, progress.terms)
    return math.sqrt(errors[model.target] ** 2 + 0.03 * np.mean(errors**2))


@dataclass
class _Entry:
    run: Run
    progress: Progress | None = None
    variance: float = math.inf
    score: float = math.inf

    def extend(self, model: Integrand, count: int, rng: np.random.Generator) -> None:
        start = self.progress.sums.count if self.progress else 0
        added = self.run.advance(model, start, count, rng, extras=False)
        self.progress = progress = self.progress.merge(added) if self.progress else added
        report = self.run.report(model, progress)
        variance = _error(model, report, progress) ** 2 + self.run.evidence.unseen_variance(progress.highest[0], count)
        # The job will be longer than its trial, so the rate at which the error falls counts too.
        trend = np.clip(variance / self.variance, (start / count) ** 3, start / count) ** 0.5 if start else 1.0
        self.variance = variance + 1e-32
        self.score = (
            self.variance * trend * self.run.cost(model) ** (1.5 if self.run.quasi else 1) * (4 if report.doubts else 1)
        )


def _race(model: Integrand, runs: list[Run], budget: Budget, rng: np.random.Generator) -> list[float]:
    """Each run's squared error for the work done. All get a short trial, and the best few a longer one."""
    if len(runs) == 1:
        return [0.0]
    entries = [_Entry(run) for run in runs]
    for entry in entries:
        entry.extend(model, budget.batch, rng)
    shortfalls = _shortfalls([entry.progress for entry in entries if entry.progress])
    ranked = sorted(range(len(runs)), key=lambda index: (shortfalls[index], entries[index].score))
    finalists = [index for index in range(len(runs)) if index in ranked[:3] or (index == 0 and not shortfalls[0])]
    for index in finalists:
        entries[index].extend(model, budget.batch * (8 if budget.batch * budget.sample_nanoseconds < 3e7 else 2), rng)
    fewest = min(shortfalls)
    return [entry.score if i in finalists and shortfalls[i] == fewest else math.inf for i, entry in enumerate(entries)]


def _shortfalls(trials: list[Progress]) -> list[int]:
    """For each trial, the rows in which it clearly found less than another did. Its error bar cannot show that."""
    logs = np.array([trial.terms.log_sizes for trial in trials])
    margins = 5 * np.nan_to_num(np.array([trial.terms.sizes.error / trial.terms.sizes.mean for trial in trials]))
    floor = (logs + np.log(np.maximum(1 - margins, 1e-3)) - 1e-3).max(axis=0)
    return (logs + np.log1p(margins) < floor).sum(axis=1).tolist()
