"""The first step of the verdict: error bars that allow for what the scatter of the samples cannot show."""

import math
from typing import Any

import numpy as np

from workers.report import Report
from workers.result import Estimate
from workers.stats import facts
from workers.stats.estimates import ALL_ZERO, exponential

# If n samples agree, a share of up to 3 / n of the mass may still differ, with 95% confidence.
_RULE_OF_THREE = 3.0
# The scatter of the samples measures their steps once about this many have differed, and not far below a step's scale.
_ENOUGH_STEPS, _SMALLEST_SCATTER = 25, 0.01


class ErrorBars:
    """A report's `estimates` once ties, floors, known biases and ranges are allowed for."""

    def __init__(self, report: Report) -> None:
        self.measured = report.estimates
        self.estimates = dict(report.estimates)
        self._logarithms = {fact.about[0]: fact for fact in report.stated(facts.Exponential)}
        self._constant = {self.source(name) for name in report.covered(facts.Constant)}

        steps = dict(pair for fact in report.stated(facts.StepSize) for pair in report.each(fact, fact.sizes))
        for averaged in report.stated(facts.Averaged):
            self._allow_for_ties(averaged, steps)
            self._allow_for_steps(averaged, steps)
        for floor in report.stated(facts.ErrorFloor):
            for name, error in report.each(floor, floor.errors):
                self._raise(name, error)
        for bias in report.stated(facts.Bias):
            for name, size in report.each(bias, bias.sizes) if bias.in_error_bar else ():
                self._raise(name, math.hypot(self.estimates[name].std_error or 0.0, size))
        for name, fact in self._logarithms.items():
            if self.estimates[fact.logarithm] is not self.measured[fact.logarithm]:
                self.estimates[name] = exponential(self.estimates[fact.logarithm], fact.log_factor)
        for limits in report.stated(facts.Range):
            for name in report.subjects(limits):
                self.estimates[name] = _inside(self.estimates[name], limits.low, limits.high)

    def source(self, name: str) -> str:
        """The estimate of which `name` is the exponential, or else `name` itself."""
        return self._logarithms[name].logarithm if name in self._logarithms else name

    def measured_share(self, name: str) -> float:
        """The standard error that the samples' scatter gave, as a share of the final one."""
        measured, final = self.measured[name].std_error, self.estimates[name].std_error
        return measured / final if measured is not None and final else 1.0

    def _allow_for_ties(self, fact: facts.Averaged, steps: dict[str, float]) -> None:
        """Where all samples agree, those not yet drawn are taken to differ by as much as the value itself."""
        for name, tied in zip(fact.about, fact.mean.tied.tolist(), strict=True):
            value, error = self.estimates[name].value, self.estimates[name].std_error
            if not tied or value is None or error is None or name in self._constant or name in steps:
                continue
            if size := 1.0 if fact.logarithmic else abs(value):
                self._raise(name, size / max(fact.samples, 1.0))
            else:
                self.estimates[name] = ALL_ZERO

    def _allow_for_steps(self, fact: facts.Averaged, steps: dict[str, float]) -> None:
        for row, name in enumerate(fact.about):
            if name in steps and (error := self.estimates[name].std_error) is not None:
                # 1 / Σ influence⁴ is the effective number of units that differ from the rest.
                few_differ = (fact.mean.influences[row] ** 4).sum() * min(_ENOUGH_STEPS, fact.mean.count / 6) > 1
                self._raise(name, float(unseen_step_error(steps[name], fact.samples, error, few_differ)), multiple=2.0)

    def _raise(self, name: str, error: float, multiple: float = _RULE_OF_THREE) -> None:
        """The part of `error` that is a bound rather than a measurement adds its `multiple` to the interval."""
        if name in self._logarithms:
            if value := self.estimates[name].value:
                self._raise(self.source(name), error / value)
            return
        value, before = self.estimates[name].value, self.estimates[name].std_error
        if value is None or before is None or not error > before or name in self._constant:
            return
        low, high = self.estimates[name].interval or (None, None)
        measured_reach = (high - low) / 2 if low is not None and high is not None else 0.0
        bound = error * math.sqrt(1 - (before / error) ** 2)
        reach = math.hypot(measured_reach, multiple * bound)
        self.estimates[name] = Estimate(value=value, std_error=error, interval=(value - reach, value + reach))


def unseen_step_error(step: float, samples: float, errors: Any, few_differ: Any = False) -> Any:
    """The least standard error of a mean whose `samples` may have missed a rare `step`; 0 where they show its size.

    Two such errors are what the rule of three allows.
    """
    unseen = step * _RULE_OF_THREE / 2 / max(samples, 1.0)
    return np.where(few_differ | (errors < _SMALLEST_SCATTER * unseen), unseen, 0.0)


def _inside(estimate: Estimate, least: float, most: float) -> Estimate:
    low, high = estimate.interval or (None, None)
    if estimate.value is None or low is None or high is None or (least <= low and high <= most):
        return estimate
    value = min(max(estimate.value, least), most)
    shift = value - estimate.value
    interval = max(low + shift, least), min(high + shift, most)
    return Estimate(value=value, std_error=estimate.std_error, interval=interval)
