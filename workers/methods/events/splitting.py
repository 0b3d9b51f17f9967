"""Splitting along frozen levels, with errors from independent populations.

A population is divided among the event's branches. With Ẑ_b from branch b, and m(z) the number of branches that hold
at z, P̂ = Σ_b Ẑ_b mean_b(1 / m), so that overlaps count once.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core.phase import FULL_CHUNK_NANOSECONDS
from workers.inference.replicates import Populations, Replicated, Replicates
from workers.inference.smc import run_smc
from workers.methods.events.importance import at_most_one, event_draws
from workers.methods.events.levels import CHAIN_LENGTH, Levels, Splitting
from workers.methods.events.search import Survey
from workers.report import Report
from workers.result import JobWarning
from workers.stats.tally import merge_optional
from workers.stats.weights import Weights
from workers.targets.event import Event

_ADVICE = "Try the method cross_entropy, or write the event as a comparison of smooth quantities."
_LEVEL_VARIANCE = 25
"""About what a level adds to the relative variance of Ẑ, times the number of particles."""
_FEWEST_POPULATIONS = 16
_MOST_NUMBERS = 5_000_000
_DRAWS_A_BRANCH = 32


class SplittingRuns(Replicated[Event]):
    levels: tuple[Levels, ...]
    """The likeliest branch first."""
    shares: Floats
    log_floor: float
    """A value that importance sampling has shown the log probability to exceed."""

    @staticmethod
    def after(event: Event, survey: Survey, log_floor: float, particles: int | None) -> "SplittingRuns":
        logs = np.array([find.log_probability if find else -np.inf for find in survey.by_levels])
        order = np.argsort(-logs, kind="stable")
        levels = tuple(survey.levels[index] for index in order)
        shares = 0.85 * Weights(logs[order]).normalised + 0.15 / len(order)
        if particles:
            return SplittingRuns(Populations.fixed(particles), levels, shares, log_floor)
        cost, largest = _particle_cost(event, levels[0]), most_particles(event)
        # With few chains at a time, the cost of calling NumPy would outweigh the arithmetic.
        worthwhile = CHAIN_LENGTH * len(levels) * min(300, 1e5 * len(levels[0].heights) / cost)
        first = min(max(worthwhile, 6 * _LEVEL_VARIANCE * len(levels[0].heights)), largest)
        usual = min(max(first, FULL_CHUNK_NANOSECONDS / cost), largest)
        largest = int(min(largest, max(usual, 3e9 / cost)))
        return SplittingRuns(
            Populations(int(first), min(int(first), 200), largest, int(usual)), levels, shares, log_floor
        )

    def speed(self, event: Event) -> float:
        """Rough precision, 1 / relative variance, for each nanosecond."""
        return 1 / (_LEVEL_VARIANCE * len(self.levels[0].heights) * _particle_cost(event, self.levels[0]))

    def run(self, model: Event, position: int, size: int, rng: np.random.Generator) -> Replicates:
        log_total, ess, draws = -math.inf, 0.0, None
        by_level = np.full(len(self.levels[0].heights), -np.inf)
        for levels, share in zip(self.levels, self.shares, strict=True):
            count = max(2 * CHAIN_LENGTH, round(size * share))
            for level, population in enumerate(run_smc(Splitting(model, levels), count, rng, 1)):
                particles, weights = population
                if levels is self.levels[0]:
                    by_level[level] = weights.log_mean
            if len(hits := np.flatnonzero(weights.logs > -np.inf)):
                points = particles.points[:, hits]
                logs = weights.logs[hits] + model.log_shares(points) - math.log(count)
                log_total, ess = np.logaddexp(log_total, np.logaddexp.reduce(logs)), ess + len(hits) / CHAIN_LENGTH
                shown = rng.choice(len(hits), min(len(hits), _DRAWS_A_BRANCH), replace=False)
                values = model.space.from_normal(points[:, shown]).values
                draws = merge_optional(
                    draws, event_draws(model, values, logs[shown] + math.log(len(hits) / len(shown)))
                )
        return Replicates.one(size, log_total, np.empty(0), ess, (by_level, np.empty((0, len(by_level)))), draws)

    def report(self, model: Event, tally: Replicates) -> Report:
        report = tally.report("splitting", [], _ADVICE)
        log, doubts = report.estimates["log_z"], report.doubts
        if log.value is None:
            doubts = (JobWarning(code="no_hits", message=f"No population reached the event. {_ADVICE}"),)
        elif log.value + 4 * (log.std_error or math.inf) < self.log_floor:
            message = (
                f"The levels lead away from part of the event: a pilot found at least {np.exp(self.log_floor):.3g}."
            )
            doubts = (JobWarning(code="missed_mass", message=f"{message} {_ADVICE}"), *doubts)
        elif tally.count < _FEWEST_POPULATIONS and not doubts:
            message = f"{tally.count} populations are too few to show how widely they scatter. Let the job run on."
            doubts = (JobWarning(code="few_samples", message=message),)
        estimates = at_most_one(model, {"probability": report.estimates["z"], "log_probability": log})
        figures = {"levels": len(self.levels[0].heights), "branches": len(self.levels)}
        return replace(report, estimates=estimates, doubts=doubts).with_figures(**figures)

    def series(self, model: Event, tally: Replicates) -> Mapping[str, Any]:
        columns = {name.replace("log_z", "log_probability"): column for name, column in tally.levels.columns().items()}
        return {"level": np.minimum(self.levels[0].heights, 0.0), **columns}


def most_particles(event: Event) -> int:
    return _MOST_NUMBERS // (event.dimension + 8)


def _particle_cost(event: Event, levels: Levels) -> float:
    return len(levels.heights) * (event.branches[levels.branch].cost + 14 * event.dimension + 30)
