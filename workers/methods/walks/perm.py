"""The pruned-enriched Rosenbluth method: independent `tours`, with a guide and thresholds frozen after a pilot.

Tour i brings the weight W_i to full length, with weighted means h_i. Z = mean(W), dead tours included, and an
observable has the mean ΣW h / ΣW.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core.phase import Pilot, chunk_size
from workers.methods.walks import strides
from workers.methods.walks.growth import Batched, Grower
from workers.methods.walks.guide import Guide
from workers.methods.walks.pilot import learn_guide, learn_strides, learn_thresholds, step_nanoseconds
from workers.methods.walks.population import steering_beta
from workers.methods.walks.tally import growth_report, series_lengths, series_table
from workers.methods.walks.tours import run_tours
from workers.methods.walks.walker import new_walker
from workers.report import Report
from workers.stats.findings import Findings
from workers.targets.lattices import Walks

LEAST_PATIENCE = 100_000


class PermPilot(Pilot[Walks]):
    def learn(self, model: Walks, rng: np.random.Generator) -> "Perm":
        if strides.suits(model):
            return Perm(*learn_strides(model, rng))
        guide = learn_guide(model, rng)
        return Perm(guide, learn_thresholds(model, guide, rng))


class Perm(Batched):
    guide: Guide
    log_thresholds: Floats

    def grower(self, walks: Walks) -> Grower:
        if strides.suits(walks):
            return strides.Strides(walks, self.guide, self.log_thresholds)
        # A sound tour that reaches full length makes well under a tenth of this many steps.
        patience = max(LEAST_PATIENCE, 5 * walks.steps**2)
        walker = new_walker(walks, self.guide, steering_beta(walks))
        return partial(run_tours, walks, walker, self.log_thresholds, patience)

    def size(self, model: Walks, position: int, room: int | None) -> int:
        return chunk_size(position, self.tour_nanoseconds(model), room)

    def tour_nanoseconds(self, walks: Walks) -> float:
        return 100 + walks.steps * (3 + 10 / self.guide.stride if strides.suits(walks) else step_nanoseconds(walks))

    def report(self, model: Walks, tally: Findings) -> Report:
        advice = "Let the job run longer, or shorten the walk."
        return growth_report(model, tally, "perm", model.beta - steering_beta(model), advice)

    def series(self, model: Walks, tally: Findings) -> Mapping[str, Any]:
        return series_table(
            tally.levels,
            strides.stride_lengths(model.steps, self.guide) if strides.suits(model) else series_lengths(model.steps),
        )
