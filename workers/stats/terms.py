"""The plain importance estimate mean(w h) of one quantity or several, over independent samples."""

from collections.abc import Sequence

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.report import Report
from workers.stats.blind_spots import BlindSpots
from workers.stats.diagnostics import tail_length
from workers.stats.estimates import named_estimates, total_estimates
from workers.stats.facts import Averaged, Exponential, OtherPoints
from workers.stats.mean import Mean, exponentiate


class Terms(Record):
    """The tally of weight × value over independent samples."""

    mean: Mean

    @staticmethod
    def of(log_weights: Floats, values: Floats) -> "Terms":
        """`values` may have a row for each quantity."""
        # Weights are scaled by the largest that counts, which may be far below the largest of all.
        weights, log_unit = exponentiate(np.where(values != 0, log_weights, -np.inf))
        terms = np.atleast_2d(np.where(weights > 0, weights * values, 0.0))
        return Terms(Mean.of(terms, log_unit=log_unit, keep=tail_length(len(terms))))

    @staticmethod
    def of_logs(log_terms: Floats) -> "Terms":
        return Terms(Mean.of_logs(log_terms[None], keep=tail_length(1)))

    def merge(self, other: "Terms") -> "Terms":
        return Terms(self.mean.merge(other.mean))

    @property
    def count(self) -> int:
        return self.mean.count

    @property
    def ess(self) -> float:
        """(Σ w h)² / Σ (w h)² of the first row: for an event, the effective number of hits."""
        total = (self.mean.mean.item(0) * self.count) ** 2
        return total / (self.mean.squares.item(0) + total / self.count) if total else 0.0

    def summary(self, method: str, names: Sequence[str], advice: str) -> Report:
        """A report of an estimate, of either sign, for each row."""
        facts, estimates = (Averaged(tuple(names), self.mean, self.count),), named_estimates(names, self.mean)
        return Report(method, estimates, ess=self.ess, degrees=self.count - 1, facts=facts, advice=advice)

    def total_summary(self, method: str, name: str, advice: str, blind_spots: Sequence[BlindSpots] = ()) -> Report:
        """A report of a positive total, `name`, and of `log_name`."""
        facts = (
            Averaged((f"log_{name}",), self.mean, self.count, logarithmic=True),
            Exponential((name,), f"log_{name}"),
            *(OtherPoints((name,), spots, self.count) for spots in blind_spots),
        )
        estimates = total_estimates(self.mean, name)
        return Report(method, estimates, ess=self.ess, degrees=self.count - 1, facts=facts, advice=advice)
