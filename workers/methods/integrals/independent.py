"""Integrals by independent draws: plain Monte Carlo and importance sampling.

With x drawn from q and w = p / q, an integral is mean(w f). With a log density inside w, Z = mean(w) and an
expectation is Σwf / Σw. Owen, Monte Carlo theory, methods and examples, chapter 9.
"""

import numpy as np

from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.language.backends.llvm.kernel import GROUPS
from workers.methods.integrals.tally import Extras, RowTally, complete
from workers.report import Report
from workers.stats.draws import Draws, draw_limit
from workers.stats.tally import merge_optional
from workers.targets.integrand import Batch, Integrand


class IndependentTally(Record):
    """The terms of independent points."""

    terms: RowTally
    extras: Extras | None = None

    def merge(self, other: "IndependentTally") -> "IndependentTally":
        return IndependentTally(self.terms.merge(other.terms), merge_optional(self.extras, other.extras))


class Independent(Phase[Integrand, IndependentTally]):
    """The methods `plain` and `importance`."""

    method: str

    def size(self, model: Integrand, position: int, room: int | None) -> int:
        size = cost.chunk_size(position, model.fused("draw").cost, None)
        return min(size - size % GROUPS or size, room or size)

    def run(self, model: Integrand, position: int, size: int, rng: np.random.Generator) -> IndependentTally:
        fused, tally, done = model.fused("draw"), None, 0
        wanted = draw_limit(model.space.dimension + len(model.rows))
        for earlier in range(position):
            if (wanted := wanted - self.size(model, earlier, None)) <= 0:
                break
        if wanted > 0:
            done = min(size, wanted + -wanted % GROUPS)
            batches = self._batches(model, done, rng)
            tally = IndependentTally(RowTally.of(model, batches), Extras.of(model, batches, rng, not position))
        reference = fused.reference({}, rng) if size - done >= GROUPS else None
        while done < size:
            count, before = min(model.group, size - done), rng.bit_generator.state
            count -= count % GROUPS * (count > GROUPS)
            counts = [] if count % GROUPS else self._counts(model, count)
            if reference and counts and (sums := fused.tally([({}, each) for each in counts], reference, rng)):
                terms = RowTally.summed(sums)
            else:
                # The same points again: fresh ones could hide a fault, or drop the very largest terms.
                rng.bit_generator.state, reference = before, None
                terms = RowTally.of(model, self._batches(model, count, rng))
            tally, done = merge_optional(tally, IndependentTally(terms)), done + count
        assert tally
        return tally

    def _counts(self, model: Integrand, count: int) -> list[int]:
        return [min(model.block, count - first) for first in range(0, count, model.block)]

    def _batches(self, model: Integrand, count: int, rng: np.random.Generator) -> list[Batch]:
        return [model.evaluate(model.fused("draw").draw(each, rng)) for each in self._counts(model, count)]

    def report(self, model: Integrand, tally: IndependentTally) -> Report | None:
        terms = tally.terms
        return complete(model, terms.report(model, self.method), terms, tally.extras, terms.sizes.count)

    def draws(self, model: Integrand, tally: IndependentTally) -> Draws | None:
        return tally.extras.draws if tally.extras else None
