"""The check of a job for rounding errors, as the fold sees it. `targets.rounding` has one for each kind of problem."""

import math

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.report import Report
from workers.result import Code
from workers.stats.draws import Draws
from workers.stats.facts import Bias
from workers.stats.verdict import Tolerance


class Finding(Record):
    """Rounding moves the named estimates by about exp(`log_sizes`)."""

    names: tuple[str, ...]
    log_sizes: Floats
    message: str
    total: str | None = None
    """An estimate that is the log of a total. Its size is the relative change in that total."""
    divisor: str | None = None
    """An estimate by whose exponential the sizes have yet to be divided."""
    found: float | None = None
    """For a search, the value that one run found. The finding lapses when a clearly better one is known."""

    def bias(self, report: Report, tolerance: Tolerance) -> Bias | None:
        log_sizes = self.log_sizes
        if self.divisor:
            if self.divisor not in report.estimates:
                return None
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
                return None
        names = tuple(name for name in sizes if name in report.estimates)
        return Bias(names, Code.ROUNDING, self.message, np.array([sizes[name] for name in names]))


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
