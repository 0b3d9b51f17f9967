"""A filter that never resamples. Its particles are independent, so each is a unit of the error bars.

Ẑ = mean(w_T) with w_t = w_(t−1) u_t, and the filtered mean at step t is Σ w_t x_t / Σ w_t (Kong, Liu and Wong 1994).
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from workers.core import cost
from workers.core.phase import Phase
from workers.inference.smc import run_smc
from workers.methods.paths.particle_filter import SupportProbe, collapse, final_draws, unreachable
from workers.report import Report
from workers.stats.groups import Groups
from workers.stats.mean import Mean
from workers.stats.tally import REPLICATES, ChunkTally, Tally, replicated_levels
from workers.targets.markov import STEP_COST, largest_population
from workers.targets.state_space import StateSpace

_ADVICE = "Without resampling the weights degenerate as t grows: use the method smc."
_BLOCK_NUMBERS = 65_536


class SisFilter(Phase[StateSpace, ChunkTally]):
    """The method `sis` of a filter."""

    def size(self, model: StateSpace, position: int, room: int | None) -> int:
        size = max(cost.chunk_size(position, 2 * model.length * model.cost, None), int(STEP_COST / model.cost))
        return min(size, largest_population(model.chain.numbers) // 4 + 1, room or size)

    def run(self, model: StateSpace, position: int, size: int, rng: np.random.Generator) -> ChunkTally:
        reported, probe = set(model.reported_steps.tolist()), SupportProbe(model, position)
        replicated = set(model.reported_steps[replicated_levels(len(model.labels), len(reported))].tolist())
        blocks, logs, rows, groups = [], [], [], []
        for step, (state, weights) in enumerate(run_smc(model, size, rng, ess_threshold=0)):
            if probe.needed:
                probe.look(state, weights, np.array([weights.log_mean]), step, rng)
            if step in reported:
                logs.append(weights.logs)
                rows.append(model.chain.first.flatten(state))
                if step in replicated:
                    groups.append(Groups.of(REPLICATES, logs[-1][None], rows[-1][:, None]))
                # A few steps are tallied at a time, which spreads the cost of a call and bounds the memory.
                if len(rows) * rows[0].size >= _BLOCK_NUMBERS or model.finished(state, step):
                    blocks.append(Tally.of(np.stack(logs), np.stack(rows, axis=1), grouped=False))
                    logs, rows = [], []
        z, means = _joined([block.z for block in blocks]), _joined([block.means for block in blocks])
        series = Tally(z, means, Groups.joined(groups))
        final = Tally.of(weights.logs, np.empty((0, size)))
        return ChunkTally(final, series, final_draws(model, state, weights.logs), {"unreachable": probe.share})

    def report(self, model: StateSpace, tally: ChunkTally) -> Report:
        report, ess = tally.summary("sis", [], _ADVICE), tally.levels.means.ess[0]
        faults = unreachable(float(tally.sums["unreachable"])) + collapse(ess, _ADVICE, model.reported_steps)
        return report.stating(*faults).with_figures(
            least_ess=ess.min(), least_ess_step=model.reported_steps[ess.argmin()]
        )

    def series(self, model: StateSpace, tally: ChunkTally) -> Mapping[str, Any]:
        ess = tally.levels.means.ess[0]
        columns = {"t": model.reported_steps, "ess": ess, "ess_fraction": ess / tally.count}
        return columns | tally.levels.columns(model.labels)


def _joined(parts: Sequence[Mean]) -> Mean:
    """Means of shape (rows, steps) over the same units, end to end in time."""
    arrays = [field.name for field in fields(Mean) if field.name not in ("count", "keep", "extremes")]
    joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in arrays}
    return replace(parts[0], **joined, extremes=np.concatenate([part.extremes for part in parts], axis=-2))
