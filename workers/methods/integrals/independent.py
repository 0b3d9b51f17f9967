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
from workers.targets.integrand import Integrand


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
            batches = [model.evaluate(fused.draw(b - a, rng)) for group in model.groups(0, done) for a, b in group]
            tally = IndependentTally(RowTally.of(model, batches), Extras.of(model, batches, rng, not position))
        reference = fused.reference({}, rng) if size - done >= GROUPS else None
        for group in model.groups(done, size):
            counts, before = [end - start for start, end in group], rng.bit_generator.state
            if reference and counts[0] >= GROUPS and (sums := fused.tally([({}, n) for n in counts], reference, rng)):
                terms, reference = RowTally.summed(sums), sums.reference
            else:
                # The same points again: fresh ones could hide a fault, or drop the very largest terms.
                rng.bit_generator.state, reference = before, None
                terms = RowTally.of(model, [model.evaluate(fused.draw(count, rng)) for count in counts])
            tally = merge_optional(tally, IndependentTally(terms))
        assert tally
        return tally

    def report(self, model: Integrand, tally: IndependentTally) -> Report | None:
        terms = tally.terms
        return complete(model, terms.report(model, self.method), terms, tally.extras, terms.sizes.count)

    def draws(self, model: Integrand, tally: IndependentTally) -> Draws | None:
        return tally.extras.draws if tally.extras else None
