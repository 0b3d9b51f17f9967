"""Choose among proposals by their measured error for the work done."""

import math
from dataclasses import dataclass

import numpy as np

from workers.methods.adaptive.production import Progress, Run
from workers.methods.adaptive.search import Budget
from workers.methods.integrals.tally import relative_errors
from workers.report import Report
from workers.targets.integrand import Integrand


def trial_error(model: Integrand, report: Report, progress: Progress) -> float:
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
        variance = trial_error(model, report, progress) ** 2 + self.run.evidence.unseen_variance(
            progress.highest[0], count
        )
        # The job will be longer than its trial, so the rate at which the error falls counts too.
        trend = np.clip(variance / self.variance, (start / count) ** 3, start / count) ** 0.5 if start else 1.0
        self.variance = variance + 1e-32
        self.score = (
            self.variance * trend * self.run.cost(model) ** (1.5 if self.run.quasi else 1) * (4 if report.doubts else 1)
        )


def race(model: Integrand, runs: list[Run], budget: Budget, rng: np.random.Generator) -> list[float]:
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
