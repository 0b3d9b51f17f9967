"""Independent walks, grown a step at a time (Rosenbluth and Rosenbluth 1955).

Step t picks evenly among n_t sites: all neighbours (`naive`), all but the last site (`non_reversing`), or the free
ones (`rosenbluth`). A walk has the weight w = Π n_t × exp(beta × contacts), or zero if it collided or was trapped,
in which case it still counts. Z = mean(w), and an observable h has the mean Σwh / Σw.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from workers.core.phase import Phase, chunk_size
from workers.methods.walks import interleaved
from workers.methods.walks.guide import Guide
from workers.methods.walks.tally import (
    Batch,
    draw_quota,
    growth_report,
    series_lengths,
    series_table,
    tally_batches,
)
from workers.methods.walks.tours import run_tours
from workers.methods.walks.vectorised import grow_arrays
from workers.methods.walks.walker import new_walker
from workers.report import Report
from workers.stats.findings import Findings
from workers.targets.lattices import Walks

BATCHES = 16
Grower = Callable[[int, int, np.random.Generator], Batch]
"""Grows so many walks or tours, and keeps the paths of up to so many."""
_MEMORIES = {"naive": 0, "non_reversing": 1, "rosenbluth": 1}


class Batched(Phase[Walks, Findings]):
    """Independent walks or tours. Subclasses give `grower`, `size` and `report`."""

    def grower(self, walks: Walks) -> Grower:
        raise NotImplementedError

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> Findings:
        return self.tally(model, size, draw_quota(model.steps, position), rng)

    def tally(self, walks: Walks, size: int, quota: int, rng: np.random.Generator) -> Findings:
        """Of `size` walks or tours, with up to `quota` draws."""
        grow, batches = self.grower(walks), []
        for index in range(min(BATCHES, size)):
            batches.append(grow((size + BATCHES - 1 - index) // BATCHES, quota, rng))
            quota -= len(batches[-1].paths)
        return tally_batches(walks, batches)

    def series(self, model: Walks, tally: Findings) -> Mapping[str, Any]:
        return series_table(tally.levels, series_lengths(model.steps))


class Growth(Batched):
    method: str
    compiled: bool = True

    def grower(self, walks: Walks) -> Grower:
        if not self.compiled:
            return partial(grow_arrays, walks, self.method)
        if self._interleaves(walks):
            return interleaved.Interleaved(walks)
        walker = new_walker(walks, Guide.even(walks, _MEMORIES[self.method]), 0.0, self.method == "rosenbluth")
        return partial(run_tours, walks, walker, np.arange(walks.steps + 1.0) * math.log(walks.lattice.growth), 0)

    def size(self, model: Walks, position: int, room: int | None) -> int:
        lattice = model.lattice
        # Most walks end long before a great length.
        trapping = 100 if lattice.dimensions == 2 else 4000
        life = min(model.steps, {"naive": 6, "non_reversing": 20}.get(self.method, trapping))
        if not self.compiled:
            step = lattice.neighbours * (15 + life / 8) * (3 if model.side else 1)
        else:
            step = 3.0 if self._interleaves(model) else lattice.neighbours * (12.0 if model.side else 6.0)
        return chunk_size(position, 40 + life * step, room)

    def report(self, model: Walks, tally: Findings) -> Report:
        advice = "Take more samples, or use the method 'perm'."
        return growth_report(model, tally, self.method, model.beta, advice)

    def _interleaves(self, walks: Walks) -> bool:
        return self.method == "rosenbluth" and interleaved.suits(walks)
