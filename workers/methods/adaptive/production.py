"""Randomised quasi-Monte Carlo through a frozen proposal.

Scramble r of Sobol's sequence gives the unbiased I_r = mean(w f) over its points. The estimate is the mean of 32
of them, with Student's t on their spread (L'Ecuyer et al. 2023). Every scramble grows as the job runs, so the
error falls at the rate of one long sequence. Terms are (rows, n), and sample s belongs to scramble s % 32.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.phase import FULL_CHUNK_NANOSECONDS, Phase
from workers.core.records import Record
from workers.inference.sobol import MOST_DIMENSIONS, Scrambles
from workers.methods.adaptive.evidence import Evidence
from workers.methods.adaptive.proposals import Proposal
from workers.methods.integrals.tally import Extras, RowTally, complete, relative_errors
from workers.report import Report
from workers.result import Estimate
from workers.stats.diagnostics import INFINITE_VARIANCE, borderline
from workers.stats.draws import Draws
from workers.stats.estimates import named_estimates, total_estimates
from workers.stats.mean import Mean
from workers.stats.tally import Tally, merge_optional
from workers.targets.integrand import Batch, Integrand
from workers.targets.space import Points

SCRAMBLES = 32
FIRST_SAMPLES = 256 * SCRAMBLES
_BEND = 0.3
_ALL_JUDGED, _JUDGED_STRIDE = 1 << 17, 13
"""After this many samples, tails are judged on one in so many, since that costs more than a cheap integrand."""
_LOG_TAME = math.log(12)
"""Terms that never exceed their mean size by this much have no tail to fear, whatever shape is fitted."""
_FEWEST_TAME = 2048
_ROUNDING = 1e-15


class Sums(Record):
    """Each scramble's sum of terms, (rows, scrambles), in multiples of exp(`log_units`)."""

    sums: Floats
    log_units: Floats
    counts: Ints

    @staticmethod
    def of(batch: Batch, start: int) -> "Sums":
        terms, count = batch.terms, batch.terms.shape[1]
        counts = (start + count + np.arange(SCRAMBLES)[::-1]) // SCRAMBLES - (
            start + np.arange(SCRAMBLES)[::-1]
        ) // SCRAMBLES
        if start % SCRAMBLES or count % SCRAMBLES:
            terms = np.pad(terms, ((0, 0), (start % SCRAMBLES, -(start + count) % SCRAMBLES)))
        return Sums(terms.reshape(len(terms), -1, SCRAMBLES).sum(axis=1), batch.log_units, counts)

    def merge(self, other: "Sums") -> "Sums":
        log_units = np.maximum(self.log_units, other.log_units)
        a, b = (part.sums * np.exp(np.fmax(part.log_units - log_units, -np.inf))[:, None] for part in (self, other))
        return Sums(a + b, log_units, self.counts + other.counts)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def estimates(self, model: Integrand) -> dict[str, Estimate]:
        means = self.sums[:, self.counts > 0] / self.counts[self.counts > 0]
        if not model.density:
            return named_estimates(model.names, Mean.of(means, log_unit=self.log_units))
        log_z = np.log(means[0]) + self.log_units[0]
        ratios = Mean.of(means[1:] / means[0], log_z, np.fmax(self.log_units[1:] - self.log_units[0], -np.inf))
        return total_estimates(Tally.of(log_z, means[:0]).z) | named_estimates(model.names, ratios)


class Progress(Record):
    sums: Sums
    whole_net: Sums | None
    """The sums when each scramble's length was last a power of two, where its error is at its lowest."""
    terms: RowTally
    log_largest: Floats
    """Of each row's terms."""
    highest: tuple[float, Floats]
    """The log level of the largest term of all, and its point in the unit cube."""
    extras: Extras | None

    def merge(self, other: "Progress") -> "Progress":
        sums = self.sums.merge(other.sums)
        return Progress(
            sums,
            sums if sums.count.bit_count() == 1 else self.whole_net,
            self.terms.merge(other.terms),
            np.maximum(self.log_largest, other.log_largest),
            max(self.highest, other.highest, key=lambda highest: highest[0]),
            self.extras or other.extras,
        )


class Run(Record):
    """One frozen proposal with its own scrambles. Without `quasi`, points are independent."""

    proposal: Proposal
    quasi: bool
    seed: int
    evidence: Evidence

    def cost(self, model: Integrand) -> float:
        return model.cost + self.proposal.cost(model.space) + 1.5 * model.space.dimension + (8 if self.quasi else 25)

    def advance(self, model: Integrand, start: int, end: int, rng: np.random.Generator, extras: bool) -> Progress:
        """Tally the samples from `start` up to `end`. A trial, which wants no `extras`, fails no job."""
        rows = model.space.dimension + self.proposal.selectors
        bend = _BEND / model.space.dimension if model.jumps else 0.0
        quasi = self.quasi and rows <= MOST_DIMENSIONS
        scrambles = Scrambles(rows, SCRAMBLES, self.seed, end, bend, self.proposal.selectors) if quasi else None
        stride = _JUDGED_STRIDE if quasi and start >= _ALL_JUDGED else 1
        progress = None
        for first in range(start, end, model.group):
            batches, sums, largest, highest = [], [], [], (-math.inf, np.full(rows, 0.5))
            for a in range(first, min(first + model.group, end), model.block):
                b = min(a + model.block, end)
                unit, weights = scrambles.points(a, b) if scrambles else (open_unit(rng, rows, b - a), None)
                points = self.proposal.points(model.space, unit, strict=self.evidence.strict)
                if bend and weights is not None:
                    points = Points(points.values, points.log_weight + np.log(weights))
                batches.append(batch := model.evaluate(points, self.evidence.strict, poles=model.may_have_poles))
                sums.append(Sums.of(batch, a))
                sizes = np.abs(batch.terms)
                largest.append(np.log(sizes.max(axis=1)) + batch.log_units)
                if (levels := self.evidence.levels(largest[-1])).max() > highest[0]:
                    highest = float(levels.max()), unit[:, sizes[levels.argmax()].argmax()].copy()
            total = reduce(Sums.merge, sums)
            added = Extras.of(model, batches, rng) if extras and first == start else None
            terms = RowTally.of(model, batches, stride)
            progress = merge_optional(progress, Progress(total, None, terms, np.max(largest, axis=0), highest, added))
        assert progress
        return replace(progress, whole_net=progress.sums if start == 0 and end.bit_count() == 1 else None)

    def report(self, model: Integrand, progress: Progress) -> Report:
        terms, count = progress.terms, progress.sums.count
        report = terms.report(model, "adaptive")
        if count >= _FEWEST_TAME and (progress.log_largest - terms.log_sizes).max() < _LOG_TAME:
            misleading = (report.pareto_k or 0) > INFINITE_VARIANCE or borderline(report.pareto_k, count)
            report = replace(report, doubts=(), pareto_k=None if misleading else report.pareto_k)
        floors = np.full(len(model.rows), _ROUNDING)
        if self.quasi:
            estimates = progress.sums.estimates(model)
            if progress.whole_net and progress.whole_net.count < count:
                earlier = progress.whole_net.estimates(model)
                errors = [relative_errors(model, each, terms)[model.target] for each in (earlier, estimates)]
                estimates = earlier if errors[1] > 0.9 * errors[0] else estimates
            report = replace(
                report,
                estimates=estimates,
                ess=(report.ess or 0) * count / terms.sizes.count,
                degrees=min(report.degrees, SCRAMBLES - 1),
            )
            # A jump can hide a region of about one sample's share from every scramble.
            floors += 1 / count if model.jumps else 0
        report = self.evidence.applied(model, report, terms, floors, progress.highest[0])
        diagnostics = {"map": self.proposal.name, "scrambles": SCRAMBLES if self.quasi else None}
        return replace(complete(model, report, terms, progress.extras, count), diagnostics=diagnostics)


def open_unit(rng: np.random.Generator, rows: int, count: int) -> Floats:
    return np.maximum(rng.random((rows, count)), 2.0**-54)


class Production(Phase[Integrand, Progress]):
    """Chunks double in length, up to a full chunk's work, and end on every power of two."""

    run_of: Run
    earlier: Progress | None = None
    """What this run had tallied before a pause."""

    def start(self, model: Integrand, position: int) -> int:
        full = 1 << int(math.log2(max(1.0, 1.4 * FULL_CHUNK_NANOSECONDS / self.run_of.cost(model))))
        start = self.earlier.sums.count if self.earlier else 0
        while position and start < full:
            start, position = min(max(FIRST_SAMPLES, 1 << start.bit_length()), full), position - 1
        return (start // full + position) * full if position else start

    def size(self, model: Integrand, position: int, room: int | None) -> int:
        size = self.start(model, position + 1) - self.start(model, position)
        return size if room is None else min(size, room)

    def run(self, model: Integrand, position: int, size: int, rng: np.random.Generator) -> Progress:
        start = self.start(model, position)
        progress = self.run_of.advance(model, start, start + size, rng, extras=position == 0)
        return self.earlier.merge(progress) if self.earlier and position == 0 else progress

    def successor(self, model: Integrand, tally: Progress, folded: int) -> Phase[Integrand, Any] | None:
        """A chunk cut short by `stop.samples` shifts those after it, should the job be extended."""
        return None if tally.sums.count == self.start(model, folded) else replace(self, earlier=paused(tally))

    def report(self, model: Integrand, tally: Progress) -> Report | None:
        return self.run_of.report(model, tally)

    def draws(self, model: Integrand, tally: Progress) -> Draws | None:
        return tally.extras.draws if tally.extras else None


def paused(progress: Progress) -> Progress:
    """Without its draws, which would travel with every chunk."""
    return replace(progress, extras=None)
