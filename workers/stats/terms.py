"""The plain importance estimate mean(w h) of one quantity, over independent samples."""

from collections.abc import Sequence

import numpy as np

from workers.arrays import Floats
from workers.records import Record
from workers.report import Report
from workers.result import Estimate
from workers.stats.blind_spots import BlindSpots
from workers.stats.diagnostics import judge, tail_length
from workers.stats.estimates import named_estimates, unanimous
from workers.stats.mean import Mean, exponentiate


class Terms(Record):
    mean: Mean

    @staticmethod
    def of(log_weights: Floats, values: Floats) -> "Terms":
        # Weights are scaled by the largest that counts, which may be far below the largest of all.
        weights, log_unit = exponentiate(np.where(values != 0, log_weights, -np.inf))
        terms = np.where(weights > 0, weights * values, 0.0)
        return Terms(Mean.of(terms[None], log_unit=log_unit, keep=tail_length(1)))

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
        """(Σ w h)² / Σ (w h)²: for an event, the effective number of hits."""
        total = (self.mean.mean.item() * self.count) ** 2
        return total / (self.mean.squares.item() + total / self.count) if total else 0.0

    def report(self, method: str, name: str, advice: str, blind_spots: Sequence[BlindSpots]) -> Report:
        verdict, estimate = judge([name], self.mean, advice), named_estimates([name], self.mean)[name]
        if estimate.value == 0 and not estimate.std_error:
            estimate = Estimate(value=0.0, std_error=None, interval=None)
        elif estimate.value and estimate.std_error is not None and estimate.std_error < 1e-14 * abs(estimate.value):
            estimate = unanimous(estimate.value, self.count)
        unseen = [doubt for spots in blind_spots for doubt in spots.doubts(estimate, self.count, advice)]
        doubts = (*unseen[:1], *verdict.doubts)
        return Report(method, {name: estimate}, self.ess, verdict.pareto_k, self.count - 1, doubts)
