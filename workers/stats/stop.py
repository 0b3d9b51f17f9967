"""The stop rule."""

import math
from typing import Any

from pydantic import Field, model_validator

from workers.fields import Count, Spec
from workers.report import Report
from workers.result import StopReason
from workers.stats.diagnostics import borderline

DEFAULT_REL_ERROR = 0.001
# With fewer, a job tends to stop at the moment when its error bar happens to be too small.
DEGREES_TO_STOP = 30


class Stop(Spec):
    """When to end. The first rule met ends the job; with none given, it is `rel_error` 0.001."""

    rel_error: float | None = Field(None, gt=0)
    """Bound on the standard error over the estimate's size; for a `log_…` estimate, on the error itself."""
    abs_error: float | None = Field(None, gt=0)
    """Bound on the standard error."""
    samples: Count | None = None
    """Number of samples, exact for methods that draw them independently."""
    seconds: float = Field(60, gt=0)
    """Running time."""
    on: str | None = None
    """The estimate that error targets apply to; by default the primary one."""

    @model_validator(mode="before")
    @classmethod
    def _default_rule(cls, data: Any) -> Any:
        rules = ("rel_error", "abs_error", "samples", "seconds")
        if isinstance(data, dict) and all(data.get(rule) is None for rule in rules):
            return {**data, "rel_error": DEFAULT_REL_ERROR}
        return data

    @property
    def has_goal(self) -> bool:
        """Whether any rule but the clock was given."""
        return any(rule is not None for rule in (self.rel_error, self.abs_error, self.samples))

    def met(self, report: Report, name: str, samples: int, doubted_at: int) -> StopReason | None:
        """The rule that ends the job now. `doubted_at` is the sample count of the last report with a doubt.

        A run looks soundest just when it has missed its largest terms. So a target waits until the run has gone on
        as long again without a doubt, and until its tail is clearly light.
        """
        settled = report.degrees >= DEGREES_TO_STOP and samples >= 2 * doubted_at
        sound = not report.doubts and not borderline(report.pareto_k, samples)
        if settled and sound and (rule := self.target_reached(report, name)):
            return rule
        return "samples" if self.samples is not None and samples >= self.samples else None

    def target_reached(self, report: Report, name: str) -> StopReason | None:
        return next((rule for rule, excess in self._excess(report, name).items() if excess <= 1), None)

    def progress(self, report: Report, name: str, samples: int, elapsed_seconds: float) -> float:
        fractions = [elapsed_seconds / self.seconds, samples / (self.samples or math.inf)]
        if not report.doubts:
            settled = min(1.0, report.degrees / DEGREES_TO_STOP)
            fractions += [min(settled, max(x, 1.0) ** -2) for x in self._excess(report, name).values()]
        return max(fractions)

    def _excess(self, report: Report, name: str) -> dict[StopReason, float]:
        """For each error target, the error as a multiple of it."""
        estimate = report.estimates[name]
        error = estimate.std_error if report.disagreement is None else report.disagreement
        relative = error
        if estimate.value is None and (logarithm := report.estimates.get(f"log_{name}")):
            relative = logarithm.std_error  # A count beyond float64 still has a relative error.
        elif error and not name.startswith("log_"):
            relative = error / abs(estimate.value) if estimate.value else None
        excess: dict[StopReason, float] = {}
        if self.rel_error is not None and relative is not None:
            excess["rel_error"] = relative / self.rel_error
        if self.abs_error is not None and error is not None:
            excess["abs_error"] = error / self.abs_error
        return excess
