"""The check of a job for rounding errors, as the fold sees it. `targets.rounding` has one for each kind of problem."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.report import Report
from workers.result import Code
from workers.stats.draws import Draws
from workers.stats.facts import Bias
from workers.stats.verdict import Tolerance

_ADVICE = (
    "Write it so that no nearly equal numbers are subtracted and nothing underflows; "
    "sf, logcdf, logsf, log1p and expm1 may help."
)


class Finding(Record):
    """Rounding moves the named estimates by about exp(`log_sizes`)."""

    names: tuple[str, ...]
    log_sizes: Floats
    culprit: str
    """The sub-expression, and where it stands."""
    detail: str
    total: str | None = None
    """An estimate that is the log of a total. Its size is the relative change in that total."""
    divisor: str | None = None
    """An estimate by whose exponential the sizes have yet to be divided."""
    found: float | None = None
    """For a search, the value that one run found. The finding lapses when a clearly better one is known."""

    def sizes(self, report: Report, tolerance: Tolerance) -> dict[str, float]:
        """In the units of the report's estimates."""
        log_sizes = self.log_sizes
        if self.divisor:
            if self.divisor not in report.estimates:
                return {}
            log_total = report.estimates[self.divisor].value
            log_sizes = log_sizes - (-math.inf if log_total is None else log_total)
        with np.errstate(over="ignore"):
            sizes = dict(zip(self.names, np.exp(log_sizes).tolist(), strict=True))
        if self.total and self.total in sizes:
            sizes[self.total] = math.log1p(sizes[self.total])
        if self.found is not None:
            best, size = report.estimates[self.names[0]].value or 0.0, sizes[self.names[0]]
            allowed = max(tolerance.absolute or 0.0, (tolerance.relative or 0.0) * abs(best))
            if size <= allowed or abs(best - self.found) > 2 * size:
                return {}
        return {name: size for name, size in sizes.items() if name in report.estimates}


def biases(findings: Sequence[Finding], report: Report, tolerance: Tolerance) -> Iterator[Bias]:
    """One for each sub-expression, with the largest sizes that any audit has found."""
    for culprit in dict.fromkeys(finding.culprit for finding in findings):
        sizes: dict[str, float] = {}
        for finding in findings:
            if finding.culprit == culprit and (found := finding.sizes(report, tolerance)):
                sizes |= {name: max(size, sizes.get(name, 0.0)) for name, size in found.items()}
                message = f"Rounding in {culprit} changes the result. {finding.detail} {_ADVICE}"
        if sizes:
            yield Bias(tuple(sizes), Code.ROUNDING, message, np.array(list(sizes.values())))


class Audit:
    """Runs on a worker after some chunks, with random numbers of its own, so it changes no estimate."""

    def run(self, draws: Draws | None, rng: np.random.Generator) -> list[Finding]:
        """`draws` are those that the chunk has kept."""
        raise NotImplementedError

    def needs_draws(self) -> bool:
        """Whether it is to run at the start of each phase, until one gives it draws."""
        return False

    def repeats(self, index: int) -> bool:
        """Whether it also runs after this chunk of the job."""
        return False


class Audited(Record):
    """What a chunk returns if it has run an audit."""

    tally: object
    findings: tuple[Finding, ...]
    complete: bool
