"""Integrals by independent draws: plain Monte Carlo and importance sampling.

With x drawn from q and w = p / q, an integral is mean(w f). With a log density inside w, Z = mean(w) and an
expectation is Σwf / Σw. Owen, Monte Carlo theory, methods and examples, chapter 9.
"""

from functools import reduce

import numpy as np

from workers.core.phase import Phase, chunk_size
from workers.core.records import Record
from workers.methods.integrals.tally import Extras, RowTally, complete
from workers.report import Report
from workers.stats.draws import Draws
from workers.targets.integrand import Integrand
from workers.targets.space import Points


class IndependentTally(Record):
    terms: RowTally
    extras: Extras | None

    def merge(self, other: "IndependentTally") -> "IndependentTally":
        return IndependentTally(self.terms.merge(other.terms), self.extras)


class Independent(Phase[Integrand, IndependentTally]):
    method: str

    def points(self, model: Integrand, count: int, rng: np.random.Generator) -> Points:
        return model.space.draw(rng, count)

    def cost(self, model: Integrand) -> float:
        return model.space.cost + model.cost + 20 * len(model.rows)

    def size(self, model: Integrand, position: int, room: int | None) -> int:
        return chunk_size(position, self.cost(model), room)

    def run(self, model: Integrand, position: int, size: int, rng: np.random.Generator) -> IndependentTally:
        tallies: list[IndependentTally] = []
        for start in range(0, size, model.group):
            end = min(start + model.group, size)
            counts = [min(model.block, end - first) for first in range(start, end, model.block)]
            batches = [model.evaluate(self.points(model, count, rng)) for count in counts]
            extras = Extras.of(model, batches, rng) if position == start == 0 else None
            tallies = [
                reduce(IndependentTally.merge, [*tallies, IndependentTally(RowTally.of(model, batches), extras)])
            ]
        return tallies[0]

    def report(self, model: Integrand, tally: IndependentTally) -> Report | None:
        terms = tally.terms
        return complete(model, terms.report(model, self.method), terms, tally.extras, terms.sizes.count)

    def draws(self, model: Integrand, tally: IndependentTally) -> Draws | None:
        return tally.extras.draws if tally.extras else None
