"""`splitting`: populations climb the pilot's frozen levels, with errors from independent populations.

A population is divided among the event's branches. With Ẑ_b from branch b, and m(z) the number of branches that hold
at z, P̂ = Σ_b Ẑ_b mean_b(1 / m), so that overlaps count once.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.phase import Phase
from workers.inference.levels import CHAIN_LENGTH, Splitting
from workers.inference.replicates import Populations, Replicated, Replicates
from workers.inference.smc import run_smc
from workers.methods.cross_entropy import CrossEntropy, CrossEntropyPlan
from workers.methods.importance import DirectSampling
from workers.methods.pilots.event import Branch, EventSearch
from workers.methods.tallies import as_probability, weighted_draws
from workers.report import Report
from workers.result import Code
from workers.stats.estimates import total_estimates
from workers.stats.facts import ALL, Averaged, Exponential, Fault, LowerBound, PopulationAgreement
from workers.stats.tally import merge_optional
from workers.stats.weights import Weights
from workers.targets.event import Event, Score

_ADVICE = "Try the method cross_entropy, or write the event as a comparison of smooth quantities."
_LEVEL_VARIANCE = 25
"""About what a level adds to the relative variance of Ẑ, times the number of particles."""
_FEWEST_POPULATIONS = 16
_WORTHWHILE_CHAINS = 600
_LONGEST_POPULATION = 50.0
"""In full chunks of work."""
_MOST_NUMBERS = 5_000_000
_DRAWS_A_BRANCH = 32


class SplittingPlan(CrossEntropyPlan):
    """A proposal is fitted all the same, for the lower bound that shows whether the levels lead astray."""

    particles: int | None = None

    def unfound(self) -> Phase[Event, Any]:
        return DirectSampling("splitting", searched=True)

    def fitted(self, model: Event, search: EventSearch, sampling: CrossEntropy) -> Phase[Event, Any]:
        if search.rate == 1 or not search.regions:
            return DirectSampling("splitting")  # The event is the only level that there is.
        return SplittingRuns.after(model, search, sampling.log_bound, self.particles)


class SplittingRuns(Replicated[Event]):
    """One population a chunk."""

    branches: tuple[Branch, ...]
    """The likeliest first."""
    shares: Floats
    log_bound: float
    """A value that importance sampling has shown the log probability to exceed."""

    @staticmethod
    def after(event: Event, search: EventSearch, log_bound: float, particles: int | None = None) -> "SplittingRuns":
        logs = np.array([branch.region.log_probability if branch.region else -np.inf for branch in search.branches])
        order = np.argsort(-logs, kind="stable")
        branches = tuple(replace(search.branches[index], region=None) for index in order)
        shares = 0.85 * Weights(logs[order]).normalised + 0.15 / len(order)
        if particles:
            return SplittingRuns(Populations.fixed(particles), branches, shares, log_bound)
        each, levels, most = _particle_cost(event, branches[0]), len(branches[0].levels.heights), most_particles(event)
        # With few chains at a time, the cost of calling NumPy would outweigh the arithmetic.
        worthwhile = CHAIN_LENGTH * len(branches) * min(_WORTHWHILE_CHAINS, 2e5 * levels / each)
        first = int(min(max(worthwhile, 6 * _LEVEL_VARIANCE * levels), most))
        usual, largest = (cost.affordable(each, chunks, first, most) for chunks in (1, _LONGEST_POPULATION))
        return SplittingRuns(Populations(first, min(first, 200), largest, usual), branches, shares, log_bound)

    def speed(self, event: Event) -> float:
        """Rough precision, 1 / relative variance, for each nanosecond."""
        return 1 / (_LEVEL_VARIANCE * len(self.branches[0].levels.heights) * _particle_cost(event, self.branches[0]))

    def run(self, model: Event, position: int, size: int, rng: np.random.Generator) -> Replicates:
        log_total, ess, draws = -math.inf, 0.0, None
        by_level = np.full(len(self.branches[0].levels.heights), -np.inf)
        for branch, share in zip(self.branches, self.shares, strict=True):
            count = max(2 * CHAIN_LENGTH, round(size * share))
            splitting = Splitting(Score(model, branch.index, branch.scales, strict=True), branch.levels)
            for level, population in enumerate(run_smc(splitting, count, rng, ess_threshold=1)):
                particles, weights = population
                if branch is self.branches[0]:
                    by_level[level] = weights.log_mean
            if len(hits := np.flatnonzero(weights.logs > -np.inf)):
                points = particles.points[:, hits]
                logs = weights.logs[hits] + model.log_shares(points) - math.log(count)
                log_total, ess = np.logaddexp(log_total, np.logaddexp.reduce(logs)), ess + len(hits) / CHAIN_LENGTH
                shown = rng.choice(len(hits), min(len(hits), _DRAWS_A_BRANCH), replace=False)
                values, logs = (
                    model.latent.locate(points[:, shown])[0].values,
                    logs[shown] + math.log(len(hits) / len(shown)),
                )
                draws = merge_optional(draws, weighted_draws(model.space, values, np.arange(len(shown)), logs))
        return Replicates.one(size, log_total, np.empty(0), ess, (by_level, np.empty((0, len(by_level)))), draws)

    def report(self, model: Event, tally: Replicates) -> Report:
        estimates, ess = total_estimates(tally.z, "probability"), float(tally.sums["ess"])
        message = f"The levels lead away from part of the event: a pilot found at least {np.exp(self.log_bound):.3g}."
        facts = (
            Averaged(("log_probability",), tally.z, ess, logarithmic=True),
            Exponential(("probability",), "log_probability"),
            PopulationAgreement(ALL, tally.agreement),
            LowerBound(("log_probability",), self.log_bound, f"{message} {_ADVICE}"),
        )
        report = Report("splitting", estimates, ess=ess, degrees=tally.tally.ess - 1, facts=facts, advice=_ADVICE)
        if estimates["log_probability"].value is None:
            report = report.stating(Fault(ALL, Code.NO_HITS, f"No population reached the event. {_ADVICE}"))
        elif tally.count < _FEWEST_POPULATIONS:
            message = f"{tally.count} populations are too few to show how widely they scatter. Let the job run on."
            report = report.stating(Fault(ALL, Code.FEW_SAMPLES, message))
        levels = len(self.branches[0].levels.heights)
        return as_probability(model, report).with_figures(
            populations=tally.count, levels=levels, branches=len(self.branches)
        )

    def series(self, model: Event, tally: Replicates) -> Mapping[str, Any]:
        columns = {name.replace("log_z", "log_probability"): column for name, column in tally.levels.columns().items()}
        return {"level": np.minimum(self.branches[0].levels.heights, 0.0), **columns}


def most_particles(event: Event) -> int:
    return _MOST_NUMBERS // (event.dimension + 8)


def _particle_cost(event: Event, branch: Branch) -> float:
    return len(branch.levels.heights) * (event.branches[branch.index].cost + 14 * event.dimension + 30)
