"""What growth samplers hand back, and how it becomes a report, a series and draws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.phase import Phase
from workers.core.records import Record
from workers.methods.walks import observables
from workers.methods.walks.settings import OUTPUT, STEERING
from workers.report import Report
from workers.result import Code
from workers.stats.diagnostics import tail_length
from workers.stats.draws import Draws, draw_limit, draws_requested
from workers.stats.estimates import ALL_ZERO, UNKNOWN, exponential, logs_and_errors, values_and_errors
from workers.stats.facts import Constant, Exponential, Fault
from workers.stats.mean import Mean
from workers.stats.replicate_table import Table, replicate_table
from workers.stats.tally import ChunkTally, Tally, merge_optional
from workers.targets.walks import Couplings, Walks

PROBABILITY = "self_avoiding_probability"
COUNTS = ("z", "log_z", PROBABILITY)


class Conformation(Record):
    """A whole walk of a sequence. Of two, the one with more contacts is kept."""

    contacts: int
    points: Floats
    """Shape (steps + 1, dimensions)."""

    def merge(self, other: "Conformation") -> "Conformation":
        return other if other.contacts > self.contacts else self


class WalkTally(ChunkTally):
    """What a chunk of any growth sampler hands back."""

    distances: Mean | None = None
    """The shares of the bins of the end-to-end distance."""
    best: Conformation | None = None

    def merge(self, other: Self) -> Self:
        distances, best = merge_optional(self.distances, other.distances), merge_optional(self.best, other.best)
        return replace(super().merge(other), distances=distances, best=best)


@dataclass(frozen=True)
class Bulk:
    """Survivors that are known only by their sums, since tallying them one by one would take longer than growth."""

    sums: Floats
    """Their number, Σw, Σw², Σwd, Σw²d and Σw²d², where d is the squared extension less `centre`."""
    log_unit: float
    centre: float

    def merge(self, other: "Bulk") -> "Bulk":
        """Of one grower, and so with the same unit and centre."""
        return replace(self, sums=self.sums + other.sums)

    def tally(self, log_weights: Floats, extensions: Floats, size: int) -> Tally:
        """Of `size` walks: these, those that are listed, and dead ones."""
        weights = np.exp(log_weights - self.log_unit)
        influences = weights * (extensions - self.centre)
        terms = weights, weights**2, influences, weights * influences, influences**2
        total, squares, *moments = (
            np.array([own + term.sum()]) for own, term in zip(self.sums[1:], terms, strict=True)
        )
        with_dead = np.pad(weights, (0, int(size > self.sums[0] + len(weights))))[None]
        z = Mean.of_sums(size, 0.0, (total, total, squares), np.array([self.log_unit]), with_dead, tail_length(1))
        weighted = weights, self.log_unit, total.item(), squares.item()
        return Tally(
            z, Mean.of_sums(size, self.centre, moments, np.zeros(1), extensions[None], tail_length(2), weighted)
        )


@dataclass(frozen=True)
class Batch:
    """A run of independent walks or tours. It is one unit for the errors of the tables."""

    log_weights: Floats
    """Of those that reached full length: shape (survivors,)."""
    values: Floats
    """Shape (the model's `width`, survivors). A tour's are the weighted means of its walks."""
    extensions: Floats
    """The squared extension of each survivor; for a tour, that of one of its walks, chosen by weight."""
    series: tuple[Floats, Floats, Floats]
    """The log mean weight, the mean values and the share that survived, at the lengths of the series."""
    paths: Floats
    """The first few of the survivors, in space: shape (drawn, steps + 1, dimensions)."""
    best: Conformation | None = None
    """Of a sequence, the best walk that the grower has met in this batch or any before."""
    bulk: Bulk | None = None
    """Further survivors. None of them came among the first `binned_walks`."""

    @property
    def survivors(self) -> int:
        return len(self.log_weights) + (int(self.bulk.sums[0]) if self.bulk else 0)


Grower = Callable[[int, int, np.random.Generator], Batch]
"""Grows so many walks or tours, and keeps the paths of up to so many."""


class IndependentGrowth(Phase[Walks, WalkTally]):
    """Independent walks or tours. Subclasses give `grower`, `size` and `report`."""

    def grower(self, walks: Walks) -> Grower:
        raise NotImplementedError

    def lengths(self, walks: Walks) -> Ints:
        """Those in the series."""
        return series_lengths(walks.steps)

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> WalkTally:
        return self.grow(model, size, draw_quota(model, position), rng)

    def grow(self, walks: Walks, size: int, quota: int, rng: np.random.Generator) -> WalkTally:
        """The tally of `size` walks or tours, with up to `quota` draws."""
        return grow_batches(walks, self.grower(walks), size, quota, rng)

    def series(self, model: Walks, tally: WalkTally) -> Mapping[str, Any]:
        return series_table(model, tally.levels, self.lengths(model))

    def tables(self, model: Walks, tally: WalkTally) -> Mapping[str, Table | None]:
        replicates = replicate_table(lambda groups: self.series(model, groups), tally, at_once=True)
        return {"replicates": replicates, "extension": distance_table(model, tally.distances)}


def batch_sizes(size: int) -> Ints:
    count = OUTPUT.batches
    return (size + count - 1 - np.arange(min(count, size))) // count


def grow_batches(walks: Walks, grower: Grower, size: int, quota: int, rng: np.random.Generator) -> WalkTally:
    batches, sizes = list[Batch](), batch_sizes(size).astype(float)
    for batch_size in batch_sizes(size).tolist():
        batches.append(grower(batch_size, min(quota, batch_size), rng))
        quota -= len(batches[-1].paths)
    log_weights = np.concatenate([batch.log_weights for batch in batches])
    values = observables.tally_rows(walks, np.concatenate([batch.values for batch in batches], axis=1))
    log_z, means, survival = (np.stack([batch.series[part] for batch in batches], axis=-1) for part in range(3))
    drawn = np.concatenate([batch.log_weights[: len(batch.paths)] for batch in batches])
    binned = slice(OUTPUT.binned_walks)
    shares, log_totals = zip(
        *(observables.binned(walks, batch.extensions[binned], batch.log_weights[binned]) for batch in batches),
        strict=True,
    )
    thinning = np.log([max(1.0, batch.survivors / OUTPUT.binned_walks) for batch in batches])
    survivors, bulks = sum(batch.survivors for batch in batches), [batch.bulk for batch in batches if batch.bulk]
    if bulks:
        whole = reduce(Bulk.merge, bulks).tally(log_weights, values[0], size)
    else:
        whole = _with_dead(log_weights, values, size - survivors)
    return WalkTally(
        whole,
        Tally.of(*series_rows(walks, log_z, means, survival), sizes),
        walk_draws(np.concatenate([batch.paths for batch in batches]), drawn),
        {"survivors": survivors, "begun": sizes.sum()},
        distances=Mean.of(np.stack(shares, axis=-1), log_totals + thinning),
        best=batches[-1].best,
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


def series_rows(walks: Walks, log_z: Floats, means: Floats, survival: Floats) -> tuple[Floats, Floats]:
    """The log weights and values of a series' `Tally`. Survival is a total like Z, so it follows Z's rows."""
    rows = observables.tally_rows(walks, means)
    return np.concatenate([log_z, np.log(survival)]), np.concatenate([rows, np.zeros_like(rows)], axis=1)


def series_table(walks: Walks, series: Tally, lengths: Ints) -> dict[str, Any]:
    (logs,), (errors,) = logs_and_errors(series.z)
    count, survival = len(lengths), np.nan_to_num(np.exp(logs[len(lengths) :]))
    return {
        "steps": lengths,
        "log_z": logs[:count],
        "log_z_std_error": errors[:count],
        **{name: column[:count] for name, column in observables.columns(walks, series.means).items()},
        "survival_rate": survival,
        "survival_rate_std_error": survival * errors[count:],
    }


def distance_table(walks: Walks, distances: Mean | None) -> Table | None:
    return observables.extension_table(walks, *values_and_errors(distances)) if distances else None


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


def with_probability(walks: Walks, report: Report) -> Report:
    """Add the count as a share of all walks, self-avoiding or not."""
    log_share = -walks.steps * math.log(walks.lattice.neighbours)
    estimates = {**report.estimates, PROBABILITY: exponential(report.estimates["log_z"], log_share)}
    return replace(report, estimates=estimates).stating(Exponential((PROBABILITY,), "log_z", log_share))


def with_best(walks: Walks, report: Report, best: Conformation | None) -> Report:
    if not walks.sequence:
        return report
    section = best and {"contacts": best.contacts, **dict(zip("xyz", best.points.T, strict=False))}
    return replace(report, sections={"best": section})


def no_survivors(walks: Walks, method: str, advice: str) -> Report:
    estimates = dict.fromkeys(("log_z", *walks.sampled), UNKNOWN) | {"z": ALL_ZERO, PROBABILITY: ALL_ZERO}
    fault = Fault(tuple(estimates), Code.NO_SURVIVORS, f"No walk reached {walks.steps} steps. {advice}")
    report = Report(method, estimates, ess=0, facts=(fault,), advice=advice).with_figures(survival_rate=0.0)
    return with_best(walks, observables.with_exact_values(walks, report), None)


def growth_report(
    walks: Walks, tally: WalkTally, method: str, steering: Couplings, advice: str, counts_only: bool = False
) -> Report:
    """`steering` is the part of the weight that steered the sampler."""
    report = tally.summary(method, () if counts_only else observables.row_names(walks), advice)
    if report.estimates["log_z"].value is None:
        empty = no_survivors(walks, method, advice).with_figures(**report.diagnostics)
        return replace(empty, facts=(replace(empty.stated(Fault)[0], about=COUNTS),)) if counts_only else empty
    report = with_probability(walks, report).with_figures(survival_rate=tally.sums["survivors"] / tally.sums["begun"])
    if not counts_only:
        report = observables.with_exact_values(walks, observables.with_heat_capacity(walks, report, tally.means))
    if not _weights_can_differ(walks, method):
        report = report.stating(Constant(("log_z",)))
    if STEERING.is_steep(walks, steering) and (report.ess or 0) < STEERING.ess_when_steep:
        message = f"Too few walks count to rule out rarer ones of far greater weight. {advice}"
        report = report.stating(Fault((*COUNTS, *(() if counts_only else walks.sampled)), Code.FEW_SAMPLES, message))
    return with_best(walks, report, tally.best)


def _weights_can_differ(walks: Walks, method: str) -> bool:
    """They can once a walk may step back, or meet a neighbour. Without beta, one met at the last step is harmless."""
    steps = walks.steps if walks.beta else walks.steps - 1
    can_meet = replace(walks, steps=steps, sequence="").can_touch
    return (
        can_meet or not walks.steps_are_alike or method == "flat_histogram" or (method == "naive" and walks.steps > 1)
    )
