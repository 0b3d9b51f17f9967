"""Pivots for the size of a walk, beside PERM for its count. For long walks each is far the better at its part.

A phase is one round of the `pivot` chains, with a chunk of `perm` tours before every few of them. The two share no
samples, so each estimate has just the error, and the verdict, that its own method gives.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import Phase, Pilot
from workers.core.records import Record
from workers.methods.walks.perm import Perm
from workers.methods.walks.pivot import CHAINS, Pivot, Round, move_cost
from workers.methods.walks.settings import PIVOT
from workers.methods.walks.tally import WalkTally
from workers.report import Report
from workers.result import Code
from workers.stats.draws import Draws
from workers.stats.estimates import UNKNOWN
from workers.stats.facts import Fault
from workers.stats.replicate_table import Table
from workers.stats.tally import merge_optional
from workers.targets.walks import Walks

PIVOT_WITH_PERM = "pivot+perm"
_CHUNKS = CHAINS + CHAINS // PIVOT.chains_by_tour_chunk
_NO_CHAINS = Round((), None)


class ChainsAndTours(Record):
    """The tally of a round so far."""

    chains: Round | None
    tours: WalkTally | None

    def merge(self, other: "ChainsAndTours") -> "ChainsAndTours":
        return ChainsAndTours(merge_optional(self.chains, other.chains), merge_optional(self.tours, other.tours))


class PivotWithPermPilot(Pilot[Walks]):
    """Runs one link of PERM's pilot."""

    pilot: Pilot[Walks]

    def stage(self, model: Walks) -> str:
        return self.pilot.stage(model)

    def cost_to_estimate(self, model: Walks) -> float | None:
        return self.pilot.cost_to_estimate(model)

    def learn(self, model: Walks, rng: np.random.Generator) -> Phase[Walks, Any]:
        learnt = self.pilot.learn(model, rng)
        if isinstance(learnt, Pilot):
            return PivotWithPermPilot(learnt)
        assert isinstance(learnt, Perm)
        return PivotWithPerm(Pivot(), learnt, None)


class PivotWithPerm(Phase[Walks, ChainsAndTours]):
    """One round of chains and tours."""

    pivot: Pivot
    perm: Perm
    earlier_tours: WalkTally | None

    def length(self, model: Walks) -> int:
        return _CHUNKS

    def stage(self, model: Walks) -> str:
        return self.pivot.stage(model)

    def size(self, model: Walks, position: int, room: int | None) -> int:
        size = self.pivot.size(model, 0, None)
        if _chain(position) is None:
            chains_cost = PIVOT.chains_by_tour_chunk * size * move_cost(model)
            tours_cost = chains_cost * PIVOT.counting_share / (1 - PIVOT.counting_share)
            size = math.ceil(tours_cost / self.perm.tour_cost(model))
        return size if room is None else min(size, math.ceil(room / (_CHUNKS - position)))

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> ChainsAndTours:
        if (chain := _chain(position)) is None:
            return ChainsAndTours(None, self.perm.grow(model, size, 0, rng))
        return ChainsAndTours(self.pivot.run(model, chain, size, rng), None)

    def successor(self, model: Walks, tally: ChainsAndTours, folded: int) -> "PivotWithPerm | None":
        if tally.chains and (pivot := self.pivot.successor(model, tally.chains, len(tally.chains.chains))):
            return PivotWithPerm(pivot, self.perm, self._tours(tally))
        return None

    def report(self, model: Walks, tally: ChainsAndTours) -> Report:
        counts = self.perm.report(model, self._tours(tally), counts_only=True)
        if tally.chains or self.pivot.number:
            sizes = self.pivot.report(model, tally.chains or _NO_CHAINS)
        else:
            fault = Fault(model.observables, Code.NO_ESTIMATE, "No chain has finished its burn-in yet.")
            sizes = Report("pivot", dict.fromkeys(model.observables, UNKNOWN), ess=0, facts=(fault,))
        return replace(
            sizes,
            method=PIVOT_WITH_PERM,
            estimates={**counts.estimates, **sizes.estimates},
            facts=sizes.facts + counts.facts,
            advice=counts.advice,
            diagnostics={**sizes.diagnostics, **counts.diagnostics},
        )

    def series(self, model: Walks, tally: ChainsAndTours) -> Mapping[str, Any]:
        return self.perm.series(model, self._tours(tally))

    def tables(self, model: Walks, tally: ChainsAndTours) -> Mapping[str, Table | None]:
        tables = self.perm.tables(model, self._tours(tally))
        if tally.chains or self.pivot.number:
            return {**tables, **self.pivot.tables(model, tally.chains or _NO_CHAINS)}
        return tables

    def draws(self, model: Walks, tally: ChainsAndTours) -> Draws | None:
        return self.pivot.draws(model, tally.chains or _NO_CHAINS)

    def _tours(self, tally: ChainsAndTours) -> WalkTally:
        tours = merge_optional(self.earlier_tours, tally.tours)
        assert tours, "a round opens with tours"
        return tours


def _chain(position: int) -> int | None:
    """The chain that runs in this chunk of a round; None for tours."""
    group, place = divmod(position, PIVOT.chains_by_tour_chunk + 1)
    return group * PIVOT.chains_by_tour_chunk + place - 1 if place else None
