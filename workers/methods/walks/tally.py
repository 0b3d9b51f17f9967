"""What growth samplers hand back, and how it becomes estimates, a series and draws."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.methods.walks.walker import LOG_UNIT, WEIGHT, WEIGHTED_EXTENSION
from workers.report import Report
from workers.result import Estimate, JobWarning
from workers.stats.draws import Draws
from workers.stats.estimates import exponential
from workers.stats.findings import Findings
from workers.stats.mean import Mean
from workers.stats.tally import Tally
from workers.stats.ties import allow_for_tied_total, allow_for_ties
from workers.targets.lattices import CONTACTS, EXTENSION, Walks

PROBABILITY = "self_avoiding_probability"
MOST_SERIES_ROWS, MOST_DRAWN_STEPS = 1000, 20_000
# Where one more contact multiplies the weight by over e, a class of walks not yet met may outweigh all that were.
# Classes seldom differ a thousandfold in how often they are drawn.
STEEP_TILT, ESS_UNDER_STEEP_TILT = 1.0, 2000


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


def tally_batches(walks: Walks, batches: Sequence[Batch]) -> Findings:
    sizes = np.array([float(batch.size) for batch in batches])
    log_weights = np.concatenate([batch.log_weights for batch in batches])
    values = np.concatenate([batch.values[walks.rows] for batch in batches], axis=1)
    series = series_rows(*np.stack([batch.series for batch in batches], axis=-1))
    drawn = np.concatenate([batch.path_log_weights for batch in batches])
    return Findings(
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
    return np.arange(steps, 0, -stride * math.ceil(steps / stride / MOST_SERIES_ROWS))[::-1]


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


def draw_quota(steps: int, position: int) -> int:
    """How many walks chunk `position` keeps: most come from the first, so that later tallies are small."""
    return max(1, min(50, 10_000 // steps) >> position) if position < 32 else 0


def walk_draws(paths: Floats, log_weights: Floats) -> Draws | None:
    """Of very long `paths`, (drawn, steps + 1, dimensions), only evenly spaced sites are kept."""
    if not len(paths):
        return None
    steps = paths.shape[1] - 1
    sites = paths[:, np.linspace(0, steps, min(steps, MOST_DRAWN_STEPS) + 1).round().astype(int)]
    return Draws.first({"log_weight": log_weights, **dict(zip("xyz", np.moveaxis(sites, -1, 0), strict=False))})


def settle_ties(walks: Walks, estimates: Mapping[str, Estimate], means: Mean, count: float) -> dict[str, Estimate]:
    """An error of zero stands only where all walks are alike, not where `count` samples happened to be."""
    settled = allow_for_ties(estimates, walks.sampled, means, count, walks.sampled if walks.all_congruent else ())
    if not walks.can_touch:
        settled[CONTACTS] = Estimate(value=0.0, std_error=0.0, interval=(0.0, 0.0))
    return settled


def growth_report(walks: Walks, findings: Findings, method: str, tilt: float, advice: str) -> Report:
    """`tilt` is the part of beta that did not steer the sampler."""
    report = findings.report(method, walks.sampled, advice)
    estimates = settle_ties(walks, report.estimates, findings.tally.means, report.ess or 1)
    # Weights can differ once a walk can step back, or can meet a neighbour before its last step.
    if replace(walks, steps=walks.steps - (not walks.beta)).can_touch or (method == "naive" and walks.steps > 1):
        estimates = allow_for_tied_total(estimates, findings.tally.z, report.ess or 1)
    log_all = walks.steps * math.log(walks.lattice.neighbours)
    found = estimates["log_z"].value is not None
    estimates[PROBABILITY] = exponential(estimates["log_z"], -log_all) if found else estimates["z"]
    doubts = report.doubts
    if not found:
        doubts = (JobWarning(code="no_survivors", message=f"No walk reached {walks.steps} steps. {advice}"),)
    elif not doubts and _steep(walks, tilt) and (report.ess or 0) < ESS_UNDER_STEEP_TILT:
        message = f"Too few walks count to rule out rarer ones of far greater weight. {advice}"
        doubts = (JobWarning(code="few_samples", message=message),)
    survival = findings.sums["survivors"] / findings.sums["begun"]
    return replace(report, estimates=estimates, doubts=doubts).with_figures(survival_rate=survival)


def _steep(walks: Walks, tilt: float) -> bool:
    return walks.can_touch and (tilt > STEEP_TILT or (walks.side > 0 and tilt < -STEEP_TILT))
