"""The stop rule."""

import math
from typing import Any

from pydantic import Field, model_validator

from workers.fields import Count, Spec
from workers.result import StopReason
from workers.stats.diagnostics import borderline
from workers.stats.verdict import Tolerance, Verdict

DEFAULT_REL_ERROR = 0.001


class Stop(Spec):
    """When to end. The first rule met ends the job; with none given, it is `rel_error` 0.001."""

    rel_error: float | None = Field(None, gt=0)
    """Bound on the standard error over the estimate's size; for a `log_…` estimate, on the error itself."""
    abs_error: float | None = Field(None, gt=0)
    """Bound on the standard error."""
    samples: Count | None = None
    """Number of samples, exact for methods that draw them independently."""
    evaluations: Count | None = None
    """A hard limit on the points at which users' own functions are evaluated, pilots included."""
    seconds: float = Field(60, gt=0)
    """Running time."""
    on: str | None = None
    """The estimate that error targets apply to; by default the primary one."""

    @model_validator(mode="before")
    @classmethod
    def _default_rule(cls, data: Any) -> Any:
        rules = ("rel_error", "abs_error", "samples", "evaluations", "seconds")
        if isinstance(data, dict) and all(data.get(rule) is None for rule in rules):
            return {**data, "rel_error": DEFAULT_REL_ERROR}
        return data

    @property
    def has_goal(self) -> bool:
        """Whether any rule but the clock was given."""
        return any(rule is not None for rule in (self.rel_error, self.abs_error, self.samples, self.evaluations))

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.rel_error, self.abs_error)

    def met(self, verdict: Verdict, name: str, samples: int, unreliable_at: int) -> StopReason | None:
        """The rule that ends the job now. `unreliable_at` is the sample count of its last unreliable result.

        An error bar is smallest just when a run has missed its largest terms. So a target waits until the job has drawn
        twice as many samples as it had then, and until its tail is clearly light.
        """
        settled = verdict.maturity >= 1 and samples >= 2 * unreliable_at
        sound = verdict.reliable and not borderline(verdict.pareto_k, samples)
        if settled and sound and (rule := self.target_reached(verdict, name)):
            return rule
        return "samples" if self.samples is not None and samples >= self.samples else None

    def target_reached(self, verdict: Verdict, name: str) -> StopReason | None:
        return next((rule for rule, excess in self._excess(verdict, name).items() if excess <= 1), None)

    def progress(self, verdict: Verdict, name: str, samples: int, evaluations: int, elapsed_seconds: float) -> float:
        fractions = [elapsed_seconds / self.seconds, samples / (self.samples or math.inf)]
        fractions.append(evaluations / (self.evaluations or math.inf))
        if verdict.reliable:
            settled = min(1.0, verdict.maturity)
            fractions += [min(settled, max(x, 1.0) ** -2) for x in self._excess(verdict, name).values()]
        return max(fractions)

    def _excess(self, verdict: Verdict, name: str) -> dict[StopReason, float]:
        """For each error target, the error as a multiple of it."""
        estimate = verdict.estimates[name]
        error = estimate.std_error if verdict.disagreement is None else verdict.disagreement
        relative = error
        if estimate.value is None and (logarithm := verdict.estimates.get(f"log_{name}")):
            relative = logarithm.std_error  # A count beyond float64 still has a relative error.
        elif error and not name.startswith("log_"):
            relative = error / abs(estimate.value) if estimate.value else None
        excess: dict[StopReason, float] = {}
        if self.rel_error is not None and relative is not None:
            excess["rel_error"] = relative / self.rel_error
        if self.abs_error is not None and error is not None:
            excess["abs_error"] = error / self.abs_error
        return excess
