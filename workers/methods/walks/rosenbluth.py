"""Independent walks, grown a step at a time (Rosenbluth and Rosenbluth 1955).

Step t picks evenly among n_t sites: all neighbours (`naive`), all but the last site (`non_reversing`), or the free
ones (`rosenbluth`). A walk has the weight w = Π n_t × its own weight, or zero if it collided or was trapped,
in which case it still counts. Z = mean(w), and an observable h has the mean Σwh / Σw.
"""

import math
from functools import partial

import numpy as np

from workers.core import cost
from workers.methods.walks.kernels import interleaved
from workers.methods.walks.kernels.guide import Guide
from workers.methods.walks.kernels.numpy_growth import grow_arrays
from workers.methods.walks.kernels.tours import run_tours
from workers.methods.walks.kernels.walker import new_walker, step_cost
from workers.methods.walks.tally import Grower, IndependentGrowth, WalkTally, growth_report
from workers.report import Report
from workers.targets.walks import Couplings, Walks

# About how many steps a walk makes before it collides, or, by the lattice's dimensions, before it is trapped.
_STEPS_TO_COLLIDE = {"naive": 6, "non_reversing": 20}
_STEPS_TO_TRAP = {2: 100, 3: 4000}


class Rosenbluth(IndependentGrowth):
    """`rosenbluth`, or one of its two simpler forms, as `method` says."""

    method: str
    compiled: bool = True

    def grower(self, walks: Walks) -> Grower:
        if not self.compiled:
            return partial(grow_arrays, walks, self.method)
        if self._interleaves(walks):
            return interleaved.Interleaved(walks)
        # These are tours that are never pruned or enriched. One step of memory forbids stepping straight back.
        guide = Guide.even(walks, memory=0 if self.method == "naive" else 1)
        walker = new_walker(walks, guide, Couplings(), avoids_collisions=self.method == "rosenbluth")
        return partial(run_tours, walks, walker, np.arange(walks.steps + 1.0) * math.log(walks.lattice.growth), 0)

    def size(self, model: Walks, position: int, room: int | None) -> int:
        steps = min(model.steps, _STEPS_TO_COLLIDE.get(self.method, _STEPS_TO_TRAP[model.lattice.dimensions]))
        if not self.compiled:
            # Each neighbour takes a dozen array operations, and is compared with the whole past, eight sites at once.
            step = model.lattice.neighbours * (15 + steps / 8) * cost.ARITHMETIC * (3 if model.side else 1)
        elif self._interleaves(model):
            return cost.chunk_size(position, interleaved.walk_cost(model), room)
        else:
            step = step_cost(model)
        return cost.chunk_size(position, 3 * cost.TALLY + steps * step, room)

    def report(self, model: Walks, tally: WalkTally) -> Report:
        advice = "Take more samples, or use the method 'perm'."
        return growth_report(model, tally, self.method, Couplings(), advice)

    def _interleaves(self, walks: Walks) -> bool:
        return self.method == "rosenbluth" and interleaved.suits(walks)
