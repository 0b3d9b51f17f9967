"""Run one case over seeds, and summarise how its error bars did."""

import math
from dataclasses import dataclass, field

import numpy as np

from tests.support import fold_job
from workers.result import Estimate

# In half-widths of the 95% interval: about 4.5 standard errors.
WRONG = 2.3


@dataclass
class Outcomes:
    """How one case did over all its seeds."""

    runs: int = 0
    flagged: int = 0
    """Runs that ended unreliable, and were not wrong."""
    wrong: int = 0
    """Runs with an estimate that was called reliable, but was far outside its interval or does not exist."""
    cpu_seconds: float = 0.0
    covered: dict = field(default_factory=dict)
    scores: dict = field(default_factory=dict)
    """For each estimate, its true error over its reported one wherever it was called reliable."""

    @property
    def coverage(self):
        return float(np.mean(np.concatenate(list(self.covered.values()))))

    @property
    def error_ratio(self):
        return math.sqrt(np.mean(np.concatenate(list(self.scores.values())) ** 2))


def _estimate(name, fold, result):
    """A name that is a pair is a column and row of the series, whose interval users must make themselves."""
    if isinstance(name, tuple):
        if not result.diagnostics.reliable:
            return None
        series, (column, row) = fold.tables()["series"], name
        return _normal(series[column][row], series[f"{column}_std_error"][row])
    estimate = result.estimates.get(name)
    if not (estimate and estimate.reliable):
        return None
    # An optimum has no error bar, so it is held to its target.
    return _normal(estimate.value, fold.stop.abs_error) if name == "optimum" else estimate


def _normal(value, error):
    return Estimate(value=value, std_error=error, interval=(value - 1.96 * error, value + 1.96 * error))


def study(case, seeds):
    """An estimate that is called reliable is held to its answer, even if others in the job are not."""
    outcomes = Outcomes()
    for seed in seeds:
        fold, result = fold_job(case.job, seed, checkpoints=False)
        misses = [0.0]
        for name, answer in case.answers.items():
            if not (estimate := _estimate(name, fold, result)):
                continue
            if answer is None:
                misses.append(math.inf)
                continue
            error = estimate.value - answer
            misses.append(abs(error) / abs(estimate.interval[int(error < 0)] - estimate.value))
            outcomes.covered.setdefault(name, []).append(misses[-1] <= 1)
            outcomes.scores.setdefault(name, []).append(error / estimate.std_error)
        outcomes.runs += 1
        outcomes.cpu_seconds += result.cpu_seconds
        outcomes.wrong += max(misses) > WRONG
        outcomes.flagged += max(misses) <= WRONG and not result.diagnostics.reliable
    return outcomes
