"""What every sampler of an integral collects and reports. Terms are weight × integrand, (rows, n)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.report import Report
from workers.result import Estimate, JobWarning
from workers.stats.diagnostics import judge, tail_length
from workers.stats.draws import Draws, draw_limit
from workers.stats.estimates import named_estimates
from workers.stats.mean import Mean
from workers.stats.tally import Tally, merge_optional
from workers.stats.ties import allow_for_tied_total, allow_for_ties
from workers.targets.integrand import Batch, Integrand

ADVICE = {
    "plain": "Try the method 'adaptive', or a proposal that is large where the integrand is.",
    "importance": "Try a proposal with heavier tails that covers the integrand, or the method 'adaptive'.",
    "adaptive": "Check that the integral exists. Narrow the ranges to where the integrand lives, give a proposal "
    "to start from, or split the range at any singular point.",
}


class RowTally(Record):
    """The tally of single points. `weighted` is for a job with a log density, and `ordinary` for one without."""

    ordinary: Mean | None
    weighted: Tally | None
    sizes: Mean
    """Of |term|, for each row."""

    @staticmethod
    def of(model: Integrand, batches: Sequence[Batch], stride: int = 1) -> "RowTally":
        """Of every `stride`-th point."""
        log_units = np.max([batch.log_units for batch in batches], axis=0)
        scales = [np.exp(np.fmax(batch.log_units - log_units, -np.inf))[:, None] for batch in batches]
        terms = np.hstack([batch.terms[:, ::stride] * scale for batch, scale in zip(batches, scales, strict=True)])
        sizes = Mean.of(np.abs(terms), log_unit=log_units)
        if not model.density:
            return RowTally(Mean.of(terms, log_unit=log_units, keep=tail_length(len(terms))), None, sizes)
        log_weights = np.hstack([batch.points.log_weight[::stride] for batch in batches])
        return RowTally(
            None, Tally.of(log_weights, np.hstack([batch.heights[:, ::stride] for batch in batches])), sizes
        )

    def merge(self, other: "RowTally") -> "RowTally":
        ordinary = merge_optional(self.ordinary, other.ordinary)
        return RowTally(ordinary, merge_optional(self.weighted, other.weighted), self.sizes.merge(other.sizes))

    @property
    def log_sizes(self) -> Floats:
        """The log of the integral of each row's absolute value."""
        return np.log(self.sizes.mean) + self.sizes.log_unit

    @property
    def ess(self) -> float:
        """(Σ|term|)² / Σterm² in the first row."""
        sizes = self.sizes
        return float(np.nan_to_num(sizes.count / (1 + sizes.squares[0] / sizes.count / sizes.mean[0] ** 2)))

    def report(self, model: Integrand, method: str) -> Report:
        if self.weighted:
            return self.weighted.report(method, model.names, ADVICE[method])
        assert self.ordinary
        verdict = judge(model.names, self.ordinary, ADVICE[method])
        estimates = named_estimates(model.names, self.ordinary)
        return Report(method, estimates, self.ess, verdict.pareto_k, self.ordinary.count - 1, verdict.doubts)


class Extras(Record):
    """What a phase's first chunk adds to its tally."""

    draws: Draws
    log_missed: Floats | None
    """For each row, the log of the integral of its absolute value over what the proposal cannot reach."""

    @staticmethod
    def of(model: Integrand, batches: Sequence[Batch], rng: np.random.Generator) -> "Extras":
        log_missed = None
        if model.space.uncovered:
            count = int(np.clip(2e7 / (model.cost + 3 * model.space.cost), 16, 16_384))
            missed = model.evaluate(model.space.missed(rng, count), strict=False)
            log_missed = np.log(np.abs(missed.terms).mean(axis=1)) + missed.log_units
        wanted = math.ceil(draw_limit(model.space.dimension + len(model.rows)) / batches[0].terms.shape[1])
        return Extras(reduce(Draws.merge, (_draws(model, batch) for batch in batches[:wanted])), log_missed)


def _draws(model: Integrand, batch: Batch) -> Draws:
    columns = model.space.columns(batch.points.values)
    heights = {name: row for name, row in zip(model.names, batch.heights, strict=True) if name not in columns}
    return Draws.first(columns | heights | {"log_weight": batch.points.log_weight})


def relative_errors(model: Integrand, estimates: Mapping[str, Estimate], terms: RowTally) -> Floats:
    """Each row's standard error, as a share of the integral of its absolute value."""
    errors = np.array([estimates[name].std_error for name in model.rows], dtype=float)
    log_sizes = terms.log_sizes - (terms.log_sizes[0] if model.density else 0)
    relative = np.exp(np.log(errors) - log_sizes)
    if model.density:
        relative[0] = estimates["log_z"].std_error or 0
    return np.nan_to_num(relative)


def complete(model: Integrand, report: Report, terms: RowTally, extras: Extras | None, count: int) -> Report:
    """Add what holds however the `count` points were chosen."""
    estimates, doubts = _allow_for_ties(model, report.estimates, terms, count), report.doubts
    if not doubts and (lost := [name for name in model.names if estimates[name].value is None]):
        message = f"'{lost[0]}' lies outside the range of a 64-bit float. Rescale it, or give it as a log_density."
        doubts = (JobWarning(code="overflow", message=message),)
    if extras and extras.log_missed is not None:
        shares = np.nan_to_num(np.exp(extras.log_missed - np.logaddexp(extras.log_missed, terms.log_sizes)))
        if (serious := shares > np.clip(relative_errors(model, estimates, terms) / 5, 1e-15, 1e-3)).any():
            message = (
                f"The proposal for {', '.join(model.space.uncovered[:5])} cannot reach part of the range, which holds "
                f"roughly {100 * shares[serious].max():.2g}% of '{model.rows[int(np.argmax(shares * serious))]}'. "
                "Use a proposal that covers the whole range, or none."
            )
            doubts = (JobWarning(code="proposal_support", message=message), *doubts)
    return replace(report, estimates=estimates, doubts=doubts)


def _allow_for_ties(
    model: Integrand, estimates: Mapping[str, Estimate], terms: RowTally, count: int
) -> dict[str, Estimate]:
    constant = list(compress(model.rows, model.constant))
    if terms.weighted and not model.constant[0]:
        estimates = allow_for_tied_total(estimates, terms.weighted.z, count)
    mean = terms.weighted.means if terms.weighted else terms.ordinary
    assert mean
    return allow_for_ties(estimates, model.names, mean, count, constant)
