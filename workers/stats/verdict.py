"""The one verdict: from what a sampler states to final error bars, warnings, and which estimates are reliable.

`judge` first settles the error bars, then runs every check against them. A check looks at one kind of fact and yields
a complaint for each thing that it finds wrong. An estimate is reliable if no complaint is about it.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from workers.report import Report
from workers.result import Code, Estimate, JobWarning
from workers.stats import facts
from workers.stats.diagnostics import TAILS, Influence, borderline
from workers.stats.error_bars import ErrorBars


@dataclass(frozen=True)
class VerdictSettings:
    """The thresholds of the checks that do not concern a mean's tail; those are in `TailSettings`."""

    degrees_to_stop: int = 30
    """With fewer degrees of freedom, a job tends to stop at the moment when its error bar happens to be too small."""
    tolerated_bias: float = 0.5
    """In standard errors. At this bias a 95% interval still covers 92% of the time."""
    bound_errors: float = 3.0
    """An estimate contradicts a lower bound if it is this many standard errors below it."""
    least_agreement: float = 0.5
    """Below this, populations' total weights are so skewed that their mean and its error are usually both too low."""
    largest_r_hat: float = 1.05
    """Above this a chain holds under ten independent samples, too few to have forgotten where it started."""
    agreeing_runs: int = 4
    """How many independent searches must reach the best value."""
    runs_to_stop: int = 8
    runs_to_stop_after_disagreement: int = 20
    """Once runs have ended in different places, a still better place that few runs find is likelier."""
    default_agreement: float = 1e-6
    """The relative tolerance within which runs agree, where the job has no error target."""


VERDICT = VerdictSettings()


@dataclass(frozen=True)
class Tolerance:
    """A job's error targets."""

    relative: float | None = None
    absolute: float | None = None


@dataclass(frozen=True)
class Verdict:
    """A report after all checks."""

    estimates: Mapping[str, Estimate]
    """With their final error bars, and each marked reliable or not."""
    faults: tuple[JobWarning, ...]
    """Why some are unreliable."""
    notes: tuple[JobWarning, ...]
    """Warnings that leave the estimates reliable."""
    pareto_k: float | None
    maturity: float
    """The independent units so far, as a share of those needed before an error target may stop the job."""
    disagreement: float | None
    """What an error target bounds where the estimate has no standard error."""
    figures: Mapping[str, Any]
    """Added to `result.diagnostics`."""

    @property
    def reliable(self) -> bool:
        return not self.faults

    @property
    def on_probation(self) -> bool:
        """Whether the job must double its samples before a target may stop it.

        Disagreement between runs is left out. It depends on the tolerance, so `maturity` allows for it instead.
        """
        return any(fault.code != Code.RUNS_DISAGREE for fault in self.faults)


@dataclass(frozen=True)
class _Complaint:
    about: Collection[str] | None
    code: Code
    message: str
    is_fault: bool = True


@dataclass
class _Case:
    """What the checks see, and the figures that they leave."""

    report: Report
    shown: Sequence[str]
    tolerance: Tolerance
    bars: ErrorBars
    maturity: float
    shapes: list[float] = field(default_factory=list)
    disagreement: float | None = None
    figures: dict[str, Any] = field(default_factory=dict)

    def advised(self, message: str) -> str:
        return f"{message} {self.report.advice}".strip()

    def affected(self, about: Collection[str] | None) -> list[str]:
        """The shown estimates that are among `about`, or are the same numbers on another scale."""
        if about is None:
            return list(self.shown)
        sources = {self.bars.source(name) for name in about}
        return [name for name in self.shown if self.bars.source(name) in sources]


def judge(report: Report, shown: Sequence[str] | None = None, tolerance: Tolerance | None = None) -> Verdict:
    """The verdict on the `shown` estimates, by default all. A sampler may ask for it, to decide what to do next."""
    shown = list(report.estimates) if shown is None else shown
    with np.errstate(all="ignore"):
        maturity = report.degrees / VERDICT.degrees_to_stop
        case = _Case(report, shown, tolerance or Tolerance(), ErrorBars(report), maturity)
        complaints = [complaint for check in _CHECKS for complaint in check(case)]
        complaints += _unexplained_gaps(case, complaints)

    # Checks that say the same thing about different estimates make one warning.
    subjects: dict[tuple[bool, Code, str], set[str]] = {}
    for complaint in complaints:
        if names := case.affected(complaint.about):
            subjects.setdefault((complaint.is_fault, complaint.code, complaint.message), set()).update(names)
    faults, notes, unreliable = list[JobWarning](), list[JobWarning](), set[str]()
    for (is_fault, code, message), affected in subjects.items():
        about = None if len(affected) == len(shown) else [name for name in shown if name in affected]
        (faults if is_fault else notes).append(JobWarning(code=code, message=message, estimates=about))
        if is_fault:
            unreliable |= affected
    estimates = case.bars.estimates
    estimates |= {name: estimates[name].model_copy(update={"reliable": False}) for name in unreliable}
    return Verdict(
        estimates,
        tuple(faults),
        tuple(notes),
        max(case.shapes, default=None),
        case.maturity,
        case.disagreement,
        case.figures,
    )


def _stated(case: _Case) -> Iterator[_Complaint]:
    for fault in case.report.stated(facts.Fault):
        yield _Complaint(fault.about, fault.code, fault.message)
    for note in case.report.stated(facts.Note):
        yield _Complaint(note.about, note.code, note.message, is_fault=False)


def _lower_bounds(case: _Case) -> Iterator[_Complaint]:
    """Mass that one estimate has missed is missing from all the others too."""
    for fact in case.report.stated(facts.LowerBound):
        for name in case.report.subjects(fact):
            value, error = case.bars.estimates[name].value, case.bars.estimates[name].std_error
            if value is not None and value + VERDICT.bound_errors * (error or 0) < fact.bound:
                yield _Complaint(facts.ALL, Code.MISSED_MASS, fact.message)


def _biases(case: _Case) -> Iterator[_Complaint]:
    for fact in case.report.stated(facts.Bias):
        errors = case.bars.measured if fact.in_error_bar else case.bars.estimates
        serious = [
            name
            for name, size in case.report.each(fact, fact.sizes)
            if abs(size) > VERDICT.tolerated_bias * (errors[name].std_error or 0)
        ]
        yield _Complaint(serious, fact.code, fact.message, is_fault=not fact.in_error_bar)


def _blind_spots(case: _Case) -> Iterator[_Complaint]:
    for name in case.shown if case.report.stated(facts.OtherPoints) else ():
        estimate = case.bars.estimates[name]
        if not estimate.value or not estimate.std_error:
            continue
        unseen = [
            fact.spots.unseen(estimate.value, estimate.std_error, fact.count)
            for fact in case.report.stated(facts.OtherPoints)
            if name in case.report.subjects(fact)
        ]
        mass, never = max(unseen, default=(0.0, False))
        if mass > VERDICT.tolerated_bias * estimate.std_error:
            message = (
                f"The proposal {'never' if never else 'hardly ever'} reaches outcomes that contribute "
                f"roughly {mass:.2g} to the estimate."
            )
            yield _Complaint([name], Code.PROPOSAL_SUPPORT if never else Code.MISSED_MASS, case.advised(message))


def _populations(case: _Case) -> Iterator[_Complaint]:
    for fact in case.report.stated(facts.PopulationAgreement):
        if 0 < fact.agreement < VERDICT.least_agreement:
            message = "Independent populations disagree widely about the total weight."
            yield _Complaint(fact.about, Code.REPLICATES_DISAGREE, case.advised(message))


def _chains(case: _Case) -> Iterator[_Complaint]:
    for fact in case.report.stated(facts.ChainAgreement):
        case.figures["r_hat"] = fact.r_hat
        if not fact.r_hat <= VERDICT.largest_r_hat:
            message = f"Independent chains disagree (R-hat = {fact.r_hat:.3g}): they are slow, or in separate modes."
            yield _Complaint(fact.about, Code.CHAINS_DISAGREE, case.advised(message))


def _runs(case: _Case) -> Iterator[_Complaint]:
    for fact in case.report.stated(facts.IndependentRuns):
        needed, runs, tolerance = VERDICT.agreeing_runs, len(fact.shortfalls), case.tolerance
        relative = tolerance.relative or (0.0 if tolerance.absolute else VERDICT.default_agreement)
        best = abs(case.bars.estimates[fact.about[0]].value or 0.0)
        agreeing = np.flatnonzero(fact.shortfalls <= max(fact.rounding, tolerance.absolute or 0.0, relative * best))
        gap = float(np.sort(fact.shortfalls)[needed - 1]) if runs >= needed else math.inf
        case.figures |= {"runs": runs, "agreeing_runs": len(agreeing), "disagreement": gap}
        case.disagreement = 0.0 if gap <= fact.rounding else gap if math.isfinite(gap) else math.inf
        if len(agreeing) < needed:
            message = (
                f"Only {len(agreeing)} of {runs} independent runs reached the best value, so there may be a better one."
            )
            yield _Complaint(fact.about, Code.RUNS_DISAGREE, case.advised(message))
            continue
        # The search goes on for as long again as it took to find enough runs that agree.
        least = VERDICT.runs_to_stop if len(agreeing) == runs else VERDICT.runs_to_stop_after_disagreement
        case.maturity = runs / max(least, 2 * int(agreeing[needed - 1]))


def _terms(case: _Case) -> Iterator[_Complaint]:
    """The checks on a mean: that it has terms, finite ones, enough of them, and no heavy tail."""
    report = case.report
    explained = {
        name for fact in report.stated(facts.Fault) if fact.code == Code.NO_HITS for name in case.affected(fact.about)
    }
    constant, bounded = report.covered(facts.Constant) | report.covered(facts.StepSize), report.covered(facts.Bounded)
    tame = {
        name
        for fact in report.stated(facts.LargestTerm)
        for name, log_ratio in report.each(fact, fact.log_ratios)
        if fact.count >= TAILS.fewest_tame and log_ratio < math.log(TAILS.tame_ratio)
    }
    for fact in report.stated(facts.Averaged):
        if case.affected((*fact.about, *fact.dependents)):
            yield from _mean(case, fact, constant | explained, bounded, tame)


def _mean(
    case: _Case, fact: facts.Averaged, exempt: set[str], bounded: set[str], tame: set[str]
) -> Iterator[_Complaint]:
    mean, estimates = fact.mean, [case.bars.estimates[name] for name in fact.about]

    def among(names: Collection[str]) -> Any:
        return np.array([name in names for name in fact.about])

    def complain(rows: Any, code: Code, message: str) -> Iterator[_Complaint]:
        if names := [name for name, failed in zip(fact.about, rows, strict=True) if failed]:
            labels = [name.removeprefix("log_") for name in names] if fact.logarithmic else names
            yield _Complaint([*names, *fact.dependents], code, case.advised(message.format(_listed(labels))))

    # Where no unit has any weight, the check on the weights themselves says so.
    judged = (mean.weight > 0) & (among(case.affected(fact.about)) | bool(fact.dependents) | fact.logarithmic)
    empty = (mean.log_unit == -np.inf) & np.array([not estimate.std_error for estimate in estimates])
    yield from complain(judged & empty & ~among(exempt), Code.NO_HITS, "No sample gave {} a value other than zero.")
    infinite = ~np.isfinite(mean.mean)
    yield from complain(judged & infinite, Code.OVERFLOW, "A sample of {} is infinite.")
    judged &= ~empty & ~infinite
    lost = np.array([estimate.value is None for estimate in estimates])
    message = "The value of {} lies outside the range of a 64-bit float. Rescale it, or work with its logarithm."
    yield from complain(judged & lost, Code.OVERFLOW, message)

    influence = Influence(mean, np.array([case.bars.measured_share(name) for name in fact.about]))
    shapes, heavy = influence.tails(judged & ~among(bounded))
    # The shape fitted to terms that are all of modest size is worth showing only if it would alarm nobody.
    risky = np.array([row in shapes and borderline(shapes[row], mean.count) for row in range(len(estimates))])
    is_tame = among(tame)
    case.shapes += [
        k for row, k in shapes.items() if not (is_tame[row] and (risky[row] or k > TAILS.infinite_variance))
    ]
    if (heavy := heavy & ~is_tame).any():
        k = max(shapes[row] for row in np.flatnonzero(heavy).tolist())
        message = f"The terms of {{}} have a heavy tail (Pareto k = {k:.2f}): their variance, or the quantity itself, "
        message += "may be infinite."
        yield from complain(heavy, Code.HEAVY_TAIL, message)
    if (few := judged & (mean.ess < TAILS.fewest_units)).any():
        message = f"The effective number of independent samples is {mean.ess[few].min():.3g}, too few for an error bar."
        yield from complain(few, Code.FEW_SAMPLES, message)
    yield from complain(
        judged & influence.skewed & ~few & ~is_tame, Code.FEW_SAMPLES, "A handful of samples decide {}."
    )


def _unexplained_gaps(case: _Case, complaints: Sequence[_Complaint]) -> list[_Complaint]:
    """An estimate with no value is never reliable, unless it is a total beyond float64 whose logarithm is known."""
    gaps = {name for name in case.shown if case.bars.estimates[case.bars.source(name)].value is None}
    for complaint in complaints if gaps else ():
        gaps -= set(case.affected(complaint.about) if complaint.is_fault else ())
    names = [name for name in case.shown if name in gaps]
    return [_Complaint(names, Code.NO_ESTIMATE, f"There is no value for {_listed(names)}.")] if names else []


def _listed(names: Sequence[str], most: int = 3) -> str:
    quoted = [f"'{name}'" for name in names[:most]]
    if len(names) > most:
        quoted.append(f"{len(names) - most} more")
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


# What a sampler knows of its own faults says more than a general diagnostic, so it comes first.
_CHECKS: tuple[Callable[[_Case], Iterator[_Complaint]], ...] = (
    _stated,
    _lower_bounds,
    _biases,
    _blind_spots,
    _populations,
    _chains,
    _runs,
    _terms,
)
