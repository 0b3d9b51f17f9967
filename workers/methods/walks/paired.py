"""Pivots for the size of a walk, beside PERM for its count. For long walks each is far the better at its part.

A phase is one round of the `pivot` chains, with a chunk of `perm` tours before every few of them. The two share no
samples, so each estimate and its error are just what that method gives.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import Phase, Pilot
from workers.core.records import Record
from workers.methods.walks.perm import Perm, PermPilot
from workers.methods.walks.pivot import CHAINS, Pivot, Round
from workers.report import Report
from workers.stats.draws import Draws
from workers.stats.estimates import UNKNOWN
from workers.stats.findings import Findings
from workers.stats.tally import merge_optional
from workers.targets.lattices import EXTENSION, Walks

PAIRED = "pivot+perm"
CHAINS_PER_COUNT = 8
CHUNKS = CHAINS + CHAINS // CHAINS_PER_COUNT
COUNTING_SHARE = 0.25
"""Of the time."""


class Pair(Record):
    chains: Round | None
    tours: Findings | None

    def merge(self, other: "Pair") -> "Pair":
        return Pair(merge_optional(self.chains, other.chains), merge_optional(self.tours, other.tours))


class PairedPilot(Pilot[Walks]):
    def learn(self, model: Walks, rng: np.random.Generator) -> "Paired":
        return Paired(Pivot(), PermPilot().learn(_counted(model), rng), None)


class Paired(Phase[Walks, Pair]):
    pivot: Pivot
    perm: Perm
    earlier_tours: Findings | None

    def length(self, model: Walks) -> int:
        return CHUNKS

    def size(self, model: Walks, position: int, room: int | None) -> int:
        size = self.pivot.size(model, 0, None)
        if _chain(position) is None:
            nanoseconds = CHAINS_PER_COUNT * size * self.pivot.move_nanoseconds(model)
            nanoseconds *= COUNTING_SHARE / (1 - COUNTING_SHARE)
            size = math.ceil(nanoseconds / self.perm.tour_nanoseconds(_counted(model)))
        return size if room is None else min(size, math.ceil(room / (CHUNKS - position)))

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> Pair:
        if (chain := _chain(position)) is None:
            return Pair(None, self.perm.tally(_counted(model), size, 0, rng))
        return Pair(self.pivot.run(model, chain, size, rng), None)

    def successor(self, model: Walks, tally: Pair, folded: int) -> "Paired | None":
        if tally.chains and (pivot := self.pivot.successor(model, tally.chains, len(tally.chains.chains))):
            return Paired(pivot, self.perm, self._tours(tally))
        return None

    def report(self, model: Walks, tally: Pair) -> Report:
        counts = self.perm.report(_counted(model), self._tours(tally))
        if not tally.chains and not self.pivot.number:
            unknown = dict.fromkeys(model.observables, UNKNOWN)
            return replace(counts, method=PAIRED, estimates={**unknown, **counts.estimates}, degrees=0)
        sizes = self.pivot.report(model, tally.chains or Round((), None))
        return replace(
            sizes,
            method=PAIRED,
            estimates={**counts.estimates, **sizes.estimates},
            pareto_k=counts.pareto_k,
            doubts=sizes.doubts or counts.doubts,
            diagnostics={**sizes.diagnostics, **counts.diagnostics},
        )

    def series(self, model: Walks, tally: Pair) -> Mapping[str, Any]:
        return self.perm.series(model, self._tours(tally))

    def draws(self, model: Walks, tally: Pair) -> Draws | None:
        return self.pivot.draws(model, tally.chains or Round((), None))

    def _tours(self, tally: Pair) -> Findings:
        tours = merge_optional(self.earlier_tours, tally.tours)
        assert tours, "a round opens with tours"
        return tours


def _chain(position: int) -> int | None:
    """The chain that runs in this chunk of a round; None for tours."""
    group, place = divmod(position, CHAINS_PER_COUNT + 1)
    return group * CHAINS_PER_COUNT + place - 1 if place else None


def _counted(walks: Walks) -> Walks:
    return replace(walks, observables=(EXTENSION,))
