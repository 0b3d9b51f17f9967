"""What growth samplers hand back, and how it becomes a report, a series and draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.phase import Phase
from workers.methods.walks.kernels.walker import LOG_UNIT, WEIGHT, WEIGHTED_EXTENSION
from workers.methods.walks.settings import OUTPUT, STEERING
from workers.report import Report
from workers.result import Code, Estimate
from workers.stats.draws import Draws, draw_limit, draws_requested
from workers.stats.estimates import ALL_ZERO, exponential
from workers.stats.facts import Constant, Exponential, Fault
from workers.stats.tally import ChunkTally, Tally
from workers.targets.lattices import CONTACTS, EXTENSION, Walks

PROBABILITY = "self_avoiding_probability"
COUNTS = ("z", "log_z", PROBABILITY)


@dataclass(frozen=True)
class Batch:
    """A run of independent walks or tours. It is one unit for the errors of the series."""

    size: int
    log_weights: Floats
    """Of those that reached full length: shape (survivors,)."""
    values: Floats
    """Their observables: shape (3, survivors), or just the first row."""
    series: tuple[Floats, Floats, Floats]
    """The log mean weight, the mean squared extension and the share that survived, at `series_lengths`."""
    paths: Floats
    """A few of the survivors, in space: shape (drawn, steps + 1, dimensions)."""
    path_log_weights: Floats


Grower = Callable[[int, int, np.random.Generator], Batch]
"""Grows so many walks or tours, and keeps the paths of up to so many."""


class IndependentGrowth(Phase[Walks, ChunkTally]):
    """Independent walks or tours. Subclasses give `grower`, `size` and `report`."""

    def grower(self, walks: Walks) -> Grower:
        raise NotImplementedError

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> ChunkTally:
        return self.grow(model, size, draw_quota(model, position), rng)

    def grow(self, walks: Walks, size: int, quota: int, rng: np.random.Generator) -> ChunkTally:
        """The tally of `size` walks or tours, with up to `quota` draws."""
        grower, batches, count = self.grower(walks), [], OUTPUT.batches
        for index in range(min(count, size)):
            batch_size = (size + count - 1 - index) // count
            batches.append(grower(batch_size, min(quota, batch_size), rng))
            quota -= len(batches[-1].paths)
        return _tally_batches(walks, batches)

    def series(self, model: Walks, tally: ChunkTally) -> Mapping[str, Any]:
        return series_table(tally.levels, series_lengths(model.steps))


def _tally_batches(walks: Walks, batches: Sequence[Batch]) -> ChunkTally:
    sizes = np.array([float(batch.size) for batch in batches])
    log_weights = np.concatenate([batch.log_weights for batch in batches])
    values = np.concatenate([batch.values[walks.rows] for batch in batches], axis=1)
    series = series_rows(*np.stack([batch.series for batch in batches], axis=-1))
    drawn = np.concatenate([batch.path_log_weights for batch in batches])
    return ChunkTally(
        _with_dead(log_weights, values, int(sizes.sum()) - len(log_weights)),
        Tally.of(*series, sizes),
        walk_draws(np.concatenate([batch.paths for batch in batches]), drawn),
        {"survivors": len(log_weights), "begun": sizes.sum()},
    )


def _with_dead(log_weights: Floats, values: Floats, dead: int) -> Tally:
    """The tally of these survivors and of so many walks of weight zero, which are often nearly all."""
    if not dead:
        return Tally.of(log_weights, values)
    one = Tally.of(np.array([-np.inf]), np.zeros((len(values), 1)))
    z = replace(one.z, count=dead, weight=dead * one.z.weight, weight_squares=dead * one.z.weight_squares)
    lost = replace(one, z=z, means=replace(one.means, count=dead))
    return Tally.of(log_weights, values).merge(lost) if len(log_weights) else lost


def series_lengths(steps: int, stride: int = 1) -> Ints:
    """The lengths in a series: evenly spaced, and ending with `steps`."""
    return np.arange(steps, 0, -stride * math.ceil(steps / stride / OUTPUT.series_rows))[::-1]


def summed_series(sums: Floats, log_units: Floats) -> tuple[Floats, Floats]:
    """The log total weight and the mean squared extension, from rows of a kernel's sums in these units."""
    weights = sums[:, WEIGHT]
    return np.log(weights) + sums[:, LOG_UNIT] + log_units, sums[:, WEIGHTED_EXTENSION] / np.where(weights, weights, 1)


def series_rows(log_z: Floats, extension: Floats, survival: Floats) -> tuple[Floats, Floats]:
    """The log weights and values of a series' `Tally`. Survival is a total like Z, so it follows Z's rows."""
    return np.concatenate([log_z, np.log(survival)]), np.concatenate([extension, np.zeros_like(extension)])[None]


def series_table(series: Tally, lengths: Ints) -> dict[str, Any]:
    columns, count = series.columns([EXTENSION]), len(lengths)
    survival = np.nan_to_num(np.exp(columns["log_z"][count:]))
    return {
        "steps": lengths,
        **{name: column[:count] for name, column in columns.items()},
        "survival_rate": survival,
        "survival_rate_std_error": survival * columns["log_z_std_error"][count:],
    }


def kept_walks(walks: Walks) -> int:
    """How many walks the job keeps as draws, where the user has said; else how many its first chunk keeps."""
    numbers = walks.lattice.dimensions * (min(walks.steps, OUTPUT.drawn_steps) + 1) + 1
    return draw_limit(numbers, usual=max(1, min(OUTPUT.first_draws, OUTPUT.first_drawn_sites // walks.steps)))


def draw_quota(walks: Walks, position: int) -> int:
    """How many walks chunk `position` keeps. By default most come from the first, so that later tallies are small."""
    if position >= OUTPUT.drawing_chunks:
        return 0
    return kept_walks(walks) if draws_requested() else max(1, kept_walks(walks) >> position)


def walk_draws(paths: Floats, log_weights: Floats) -> Draws | None:
    """Of very long `paths`, (drawn, steps + 1, dimensions), only evenly spaced sites are kept."""
    if not len(paths):
        return None
    steps = paths.shape[1] - 1
    sites = paths[:, np.linspace(0, steps, min(steps, OUTPUT.drawn_steps) + 1).round().astype(int)]
    return Draws.first({"log_weight": log_weights, **dict(zip("xyz", np.moveaxis(sites, -1, 0), strict=False))})


def with_exact_sizes(walks: Walks, report: Report) -> Report:
    """Add what is certain about very short walks: that they have no contacts, or all have one shape."""
    if not walks.can_touch:
        no_contacts = Estimate(value=0.0, std_error=0.0, interval=(0.0, 0.0))
        report = replace(report, estimates={**report.estimates, CONTACTS: no_contacts})
    return report.stating(Constant(tuple(walks.sampled))) if walks.all_congruent else report


def growth_report(
    walks: Walks, tally: ChunkTally, method: str, residual_beta: float, advice: str, counts_only: bool = False
) -> Report:
    """`residual_beta` is the part of beta that did not steer the sampler."""
    names = () if counts_only else walks.sampled
    survival = tally.sums["survivors"] / tally.sums["begun"]
    report = tally.summary(method, names, advice).with_figures(survival_rate=survival)
    log_z, log_all_walks = report.estimates["log_z"], walks.steps * math.log(walks.lattice.neighbours)
    about = (*COUNTS, *names)
    if log_z.value is None:
        fault = Fault(about, Code.NO_SURVIVORS, f"No walk reached {walks.steps} steps. {advice}")
        report = replace(report, estimates={**report.estimates, PROBABILITY: ALL_ZERO}, facts=(fault,))
        return with_exact_sizes(walks, report)

    report = replace(report, estimates={**report.estimates, PROBABILITY: exponential(log_z, -log_all_walks)})
    report = report.stating(Exponential((PROBABILITY,), "log_z", -log_all_walks))
    if not _weights_can_differ(walks, method):
        report = report.stating(Constant(("log_z",)))
    if STEERING.is_steep(walks, residual_beta) and (report.ess or 0) < STEERING.ess_when_steep:
        message = f"Too few walks count to rule out rarer ones of far greater weight. {advice}"
        report = report.stating(Fault(about, Code.FEW_SAMPLES, message))
    return with_exact_sizes(walks, report)


def _weights_can_differ(walks: Walks, method: str) -> bool:
    """They can once a walk may step back, or meet a neighbour. Without beta, one met at the last step is harmless."""
    steps = walks.steps if walks.beta else walks.steps - 1
    return replace(walks, steps=steps).can_touch or (method == "naive" and walks.steps > 1)
