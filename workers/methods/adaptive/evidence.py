"""What a pilot has learnt about an integrand that a run's own samples might never show."""

import math
from collections.abc import Sequence
from dataclasses import field, replace

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.methods.adaptive.edges import Edge
from workers.methods.adaptive.proposals import Proposal, Sample
from workers.methods.integrals.tally import ADVICE, RowTally, relative_errors
from workers.report import Report
from workers.result import Estimate, JobWarning
from workers.stats.estimates import exponential
from workers.targets.integrand import Integrand

_KEPT = 64
_AUDITED_NUMBERS = 1 << 17
_LOG_UNSEEN = math.log(3)
"""Terms this much above the largest that a run has met lie where it has not been."""
_MOST_LOST = 0.01


class Evidence(Record):
    log_scales: Floats
    """Roughly the log of each row's absolute integral. A point's level is its largest term in these units."""
    edge: Edge
    strict: bool = False
    """Whether an undefined value fails the job; not in a trial, which may go where the final run never would."""
    log_levels: Floats = field(default_factory=lambda: np.empty(0))
    """Descending levels that the proposal would give at points of the pilot's other samples."""
    masses: Floats = field(default_factory=lambda: np.empty(0))
    """The share of the integral at or above each."""

    def levels(self, log_sizes: Floats) -> Floats:
        """Of terms shaped (rows, ...)."""
        return np.fmax((log_sizes.T - self.log_scales).T, -np.inf)

    def audited(self, proposal: Proposal, samples: Sequence[Sample]) -> "Evidence":
        grid, masses = np.geomspace(1e3, 0.5, _KEPT), np.zeros(_KEPT)
        for sample in samples:
            if (seen := sample.seen_in(proposal.in_natural_chart)) is not None:
                own = self.levels(sample.batch.log_sizes).max(axis=0)
                heaviest = np.argsort(-own)[: max(256, _AUDITED_NUMBERS // len(seen.coordinates))]
                heaviest = heaviest[own[heaviest] > -40]
                if not len(heaviest):
                    continue
                log_ratios = seen.log_density[heaviest] - proposal.log_density(seen.coordinates[:, heaviest])
                high = own[heaviest] + log_ratios >= grid[:, None]
                masses = np.maximum(masses, high @ np.exp(own[heaviest]) / len(own))
        return replace(self, log_levels=grid, masses=masses)

    def unseen(self, log_highest: float) -> float:
        """The share of the integral that lies where a run with this highest level has not been."""
        return float(self.masses[self.log_levels > log_highest + _LOG_UNSEEN].max(initial=0.0))

    def unseen_variance(self, log_highest: float, count: int) -> float:
        """What that share adds to the squared error of `count` samples, unless it is too small ever to matter."""
        shares = np.diff(self.masses, prepend=0.0) * (self.log_levels > log_highest + _LOG_UNSEEN)
        return float(shares @ np.minimum(np.exp(np.minimum(self.log_levels, 100)) / count, 1e4 * shares.sum()))

    def applied(self, model: Integrand, report: Report, terms: RowTally, floors: Floats, log_highest: float) -> Report:
        """With errors no lower than `floors`, nor than what is out of reach, as shares of each absolute integral."""
        errors, lost = relative_errors(model, report.estimates, terms), np.exp(self.edge.log_lost)
        doubts, notes, estimates = report.doubts, report.notes, dict(report.estimates)
        name, place = model.rows[int(lost.argmax())], self.edge.place
        remedy = "change variables so that the singular point is at the end 0 of a range"
        if lost.max() > _MOST_LOST:
            message = (
                f"The mass of '{name}' does not die out towards {place}, so the integral seems to be infinite, or not "
                f"to converge absolutely. Check the integrand and the limits. If it is finite, {remedy}."
            )
            return replace(report, doubts=(JobWarning(code="divergent", message=message), *doubts))
        if lost.max() > max(errors.max(), 1e-5):
            message = (
                f"Part of '{name}' lies closer to {place} than 64-bit floats can tell, and the error bar allows for "
                f"it. To do better, {remedy}."
            )
            notes = (*notes, JobWarning(code="unresolved", message=message))
        wanted = np.hypot(np.maximum(errors, floors), lost)
        if not doubts and (unseen := self.unseen(log_highest)) > 0.75 * wanted.max():
            message = f"The pilot saw about {100 * min(unseen, 1):.2g}% of the integral where no sample has yet been."
            doubts = (JobWarning(code="unexplored", message=f"{message} {ADVICE['adaptive']}"),)
        sizes = np.exp(terms.log_sizes - (terms.log_sizes[0] if model.density else 0))
        for row in np.flatnonzero((wanted > errors) & (terms.log_sizes > -np.inf)):
            key = "log_z" if model.density and row == 0 else model.rows[row]
            if not model.constant[row]:
                estimates[key] = _with_error(estimates[key], float(wanted[row] * sizes[row]))
        if model.density and estimates["log_z"] is not report.estimates["log_z"]:
            estimates["z"] = exponential(estimates["log_z"])
        return replace(report, estimates=estimates, doubts=doubts, notes=notes)


def _with_error(estimate: Estimate, error: float) -> Estimate:
    """An error that is a bound rather than a measurement has the reach of the rule of three."""
    if estimate.value is None or estimate.std_error is None:
        return estimate
    reach = error * (3 if error > 1.5 * estimate.std_error else 2.04)
    return Estimate(value=estimate.value, std_error=error, interval=(estimate.value - reach, estimate.value + reach))
