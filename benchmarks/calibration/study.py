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
    runs: int = 0
    flagged: int = 0
    wrong: int = 0
    """Runs that were called reliable with an estimate far outside its interval."""
    cpu_seconds: float = 0.0
    covered: dict = field(default_factory=dict)
    scores: dict = field(default_factory=dict)
    """For each estimate, its true error over its reported one in each reliable run."""

    @property
    def coverage(self):
        return float(np.mean(np.concatenate(list(self.covered.values()))))

    @property
    def error_ratio(self):
        return math.sqrt(np.mean(np.concatenate(list(self.scores.values())) ** 2))


def _estimate(name, fold, result):
    """A name that is a pair is a column and row of the series, whose interval users must make themselves."""
    if isinstance(name, tuple):
        series, (column, row) = fold.tables()["series"], name
        return _normal(series[column][row], series[f"{column}_std_error"][row])
    if name == "optimum":  # It has no error bar, so it is held to its target.
        return _normal(result.estimates[name].value, fold.stop.abs_error)
    return result.estimates.get(name)


def _normal(value, error):
    return Estimate(value=value, std_error=error, interval=(value - 1.96 * error, value + 1.96 * error))


def study(case, seeds):
    outcomes = Outcomes()
    for seed in seeds:
        fold, result = fold_job(case.job, seed, checkpoints=False)
        outcomes.runs += 1
        outcomes.cpu_seconds += result.cpu_seconds
        if not result.diagnostics.reliable:
            outcomes.flagged += 1
            continue
        misses = []
        for name, answer in case.answers.items():
            if estimate := _estimate(name, fold, result):
                error = estimate.value - answer
                misses.append(abs(error) / abs(estimate.interval[int(error < 0)] - estimate.value))
                outcomes.covered.setdefault(name, []).append(misses[-1] <= 1)
                outcomes.scores.setdefault(name, []).append(error / estimate.std_error)
        outcomes.wrong += max(misses) > WRONG
    return outcomes
