"""The production phase of an adaptive integral: scrambled Sobol points through a frozen proposal."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import starmap

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference.proposal import open_unit
from workers.inference.scramble_sums import SCRAMBLES, ScrambleSums, bend, chunk_start, least_relative_error
from workers.inference.sobol import MOST_DIMENSIONS, Scrambles
from workers.inference.tails import MOST_LOST, LostMass
from workers.language import Values
from workers.methods.integrals.maps import Coverage, Map
from workers.methods.integrals.tally import ADVICE, Extras, RowTally, complete, relative_errors
from workers.report import Report
from workers.result import Code, Estimate
from workers.stats.draws import Draws, draw_limit
from workers.stats.estimates import named_estimates, total_estimates
from workers.stats.facts import ALL, Bias, ErrorFloor, Fact, Fault, LargestTerm
from workers.stats.mean import Mean
from workers.stats.tally import Tally, merge_optional
from workers.targets.fused import Summed
from workers.targets.integrand import Batch, Integrand
from workers.targets.space import Points

FIRST_SAMPLES = 256 * SCRAMBLES
_NOTABLE_LOSS = 1e-5
"""A smaller share that floats cannot reach is allowed for in the error bar without a word."""
_REMEDY = "change variables so that the singular point is at the end 0 of a range"

_Cube = tuple[Floats, Floats | None]
"""Points of the unit cube, with any weights of their own."""


def estimates_from(sums: ScrambleSums, model: Integrand) -> dict[str, Estimate]:
    """With a density, the first row is Z and the others are ratios to it."""
    if not model.density:
        return named_estimates(model.names, sums.mean)
    means, log_units = sums.means, sums.log_units
    log_z = np.log(means[0]) + log_units[0]
    ratios = Mean.of(means[1:] / means[0], log_z, np.fmax(log_units[1:] - log_units[0], -np.inf))
    return total_estimates(Tally.of(log_z, means[:0]).z) | named_estimates(model.names, ratios)


class Progress(Record):
    """The tally of a run."""

    sums: ScrambleSums
    whole_net: ScrambleSums | None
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
    """One frozen map with its own scrambles, and what the pilot knows that its samples might never show."""

    map: Map
    quasi: bool
    """If false, points are independent."""
    seed: int
    coverage: Coverage
    lost: LostMass
    unsettled: str
    strict: bool = False
    """Whether an undefined value fails the job; not in a trial, which may go where the final run never would."""

    def cost(self, model: Integrand) -> float:
        return self.map.cost(model) + (1 if self.quasi else cost.UNIFORM_DRAW) * model.space.dimension

    def evaluate(self, model: Integrand, unit: Floats, weights: Floats | None = None) -> Batch:
        """The terms at points of the unit cube, which may have `weights` of their own."""
        points = self.map.points(model, unit, self.strict)
        if weights is not None:
            points = Points(points.values, points.log_weight + np.log(weights))
        return model.evaluate(points, self.strict, poles=model.may_have_poles)

    def advance(self, model: Integrand, start: int, end: int, rng: np.random.Generator) -> Progress:
        """Tally the samples from `start` up to `end`."""
        rows = model.space.dimension + self.map.selectors
        bent = bend(model.space.dimension, model.jumps)
        quasi = self.quasi and rows <= MOST_DIMENSIONS
        scrambles = Scrambles(rows, SCRAMBLES, self.seed, end, bent, self.map.selectors) if quasi else None

        def cube(first: int, last: int) -> _Cube:
            unit, weights = scrambles.points(first, last) if scrambles else (open_unit(rows, last - first, rng), None)
            return unit, weights if bent else None

        progress, reference, fused = None, None, self.map.fused(model, bool(scrambles and bent))
        if not start % SCRAMBLES and end - start >= SCRAMBLES:
            few = min(end - start, 8 * SCRAMBLES) // SCRAMBLES * SCRAMBLES
            reference = fused.reference(self.map.inputs(model, *cube(start, start + few)), rng)
        for blocks in model.groups(start, end):
            before, units = rng.bit_generator.state, list[Floats]()
            whole = not blocks[-1][1] % SCRAMBLES
            batches = self._batches(model, starmap(cube, blocks), units)
            if reference and whole and (summed := fused.tally(batches, reference, rng)):
                part, reference = self._summed(summed, units), summed.reference
            else:
                rng.bit_generator.state, reference = before, None
                part = self._careful(model, list(starmap(cube, blocks)), blocks[0][0])
            progress = merge_optional(progress, part)
        assert progress
        return replace(progress, whole_net=progress.sums if start == 0 and end.bit_count() == 1 else None)

    def _batches(self, model: Integrand, cubes: Iterator[_Cube], units: list[Floats]) -> Iterator[tuple[Values, int]]:
        """Made one at a time, so that each is still in the cache when the kernel reads it. It fills `units`."""
        for unit, weights in cubes:
            units.append(unit)
            yield self.map.inputs(model, unit, weights), unit.shape[1]

    def _summed(self, summed: Summed, units: list[Floats]) -> Progress:
        sums = ScrambleSums(summed.by_group, summed.sizes.log_unit, np.full(SCRAMBLES, summed.sizes.count // SCRAMBLES))
        largest = np.log(summed.largest) + summed.reference.log_unit
        return self._progress(sums, RowTally.summed(summed), largest, summed.terms, units)

    def _careful(self, model: Integrand, cubes: list[_Cube], start: int) -> Progress:
        batches = [self.evaluate(model, *cube) for cube in cubes]
        sums = reduce(
            ScrambleSums.merge,
            (ScrambleSums.of(batch.terms, batch.log_units, start + k * model.block) for k, batch in enumerate(batches)),
        )
        largest = np.array([np.log(np.abs(batch.terms).max(axis=1)) + batch.log_units for batch in batches])
        terms, units = [batch.terms for batch in batches], [unit for unit, _ in cubes]
        return self._progress(sums, RowTally.of(model, batches), largest, terms, units)

    def _progress(
        self, sums: ScrambleSums, tally: RowTally, largest: Floats, terms: list[Floats], units: list[Floats]
    ) -> Progress:
        """`largest` is the log of the largest term of each block and row."""
        levels = np.fmax(largest - self.coverage.log_scales, -np.inf)
        block, row = divmod(int(levels.argmax()), levels.shape[1])
        highest = float(levels.max()), units[block][:, np.abs(terms[block][row]).argmax()].copy()
        return Progress(sums, None, tally, largest.max(axis=0), highest, None)

    def extras(self, model: Integrand, rng: np.random.Generator) -> Extras:
        """From points of their own, several for each draw that is wanted."""
        wanted = draw_limit(model.space.dimension + len(model.rows) + 2)
        count = cost.affordable(self.cost(model), 0.05, wanted, 16 * wanted)
        count = min(count, cost.affordable(self.cost(model), 1 + wanted / 1000))
        batch = self.evaluate(model, open_unit(model.space.dimension + self.map.selectors, count, rng))
        return Extras.by_contribution(model, batch, rng)

    def report(self, model: Integrand, progress: Progress) -> Report:
        terms, count = progress.terms, progress.sums.count
        report = terms.report(model, "adaptive")
        if self.quasi:
            estimates = estimates_from(progress.sums, model)
            if progress.whole_net and progress.whole_net.count < count:
                earlier = estimates_from(progress.whole_net, model)
                before, now = (relative_errors(model, each, terms) for each in (earlier, estimates))
                estimates = earlier if np.median(np.nan_to_num(now / before, nan=1.0)) > 0.9 else estimates
            report = replace(report, estimates=estimates, degrees=min(report.degrees, SCRAMBLES - 1))
        report = report.stating(*self._facts(model, progress))
        report = report.with_figures(map=self.map.name, scrambles=SCRAMBLES if self.quasi else None)
        return complete(model, report, terms, progress.extras, count)

    def _facts(self, model: Integrand, progress: Progress) -> list[Fact]:
        count, sizes = progress.sums.count, progress.terms.scales(model)
        floor = least_relative_error(count, self.quasi and model.jumps)
        lost = np.exp(self.lost.log_shares)
        facts: list[Fact] = [
            LargestTerm(model.rows, progress.log_largest - progress.terms.log_sizes, count),
            ErrorFloor(model.rows, np.hypot(floor, np.where(lost <= _NOTABLE_LOSS, lost, 0.0)) * sizes),
        ]
        for row in np.flatnonzero(lost > _NOTABLE_LOSS).tolist():
            name, place = model.rows[row], self.lost.places[row]
            label, about = ("z", ALL) if model.density and not row else (name, (name,))
            if lost[row] > MOST_LOST:
                message = (
                    f"The mass of '{label}' does not die out towards {place}, so the integral seems to be infinite, or "
                    f"not to converge absolutely. Check the integrand and the limits. If it is finite, {_REMEDY}."
                )
                facts.append(Fault(about, Code.DIVERGENT, message))
            else:
                message = (
                    f"Part of '{label}' lies closer to {place} than 64-bit floats can tell, and the error bar allows "
                    f"for it. To do better, {_REMEDY}."
                )
                facts.append(Bias((name,), Code.UNRESOLVED, message, lost[row] * sizes[row], in_error_bar=True))
        if self.unsettled:
            facts.append(Fault(ALL, Code.UNSETTLED_SEARCH, f"{self.unsettled} Narrow the ranges, or split them."))
        unseen = self.coverage.unseen(progress.highest[0], count) * (lost <= MOST_LOST)
        message = f"The pilot saw about {100 * min(unseen.max(), 1):.2g}% of the integral where no sample has yet been."
        return [*facts, Bias(model.rows, Code.UNEXPLORED, f"{message} {ADVICE['adaptive']}", unseen * sizes)]


class Production(Phase[Integrand, Progress]):
    """Chunks double in length, up to a full chunk's work, and end on every power of two."""

    run_of: Run
    earlier: Progress | None = None
    """What this run had tallied before a pause."""

    def start(self, model: Integrand, position: int) -> int:
        start = self.earlier.sums.count if self.earlier else 0
        return chunk_start(position, self.run_of.cost(model), FIRST_SAMPLES, start=start)

    def size(self, model: Integrand, position: int, room: int | None) -> int:
        size = self.start(model, position + 1) - self.start(model, position)
        return size if room is None else min(size, room)

    def lead_in(self, model: Integrand) -> int:
        """So that reports fall where the points make a whole net."""
        late = 64  # By then, chunks have stopped growing.
        return late - self.start(model, late) // self.size(model, late, None)

    def run(self, model: Integrand, position: int, size: int, rng: np.random.Generator) -> Progress:
        start = self.start(model, position)
        progress = self.run_of.advance(model, start, start + size, rng)
        if position:
            return progress
        progress = replace(progress, extras=self.run_of.extras(model, rng))
        return self.earlier.merge(progress) if self.earlier else progress

    def report(self, model: Integrand, tally: Progress) -> Report | None:
        return self.run_of.report(model, tally)

    def draws(self, model: Integrand, tally: Progress) -> Draws | None:
        return tally.extras.draws if tally.extras else None
