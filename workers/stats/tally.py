"""The tally of independent weighted units: single samples, whole tours or whole populations."""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.report import Report
from workers.stats.diagnostics import tail_length
from workers.stats.draws import Draws
from workers.stats.estimates import logs_and_errors, named_estimates, total_estimates, values_and_errors
from workers.stats.facts import Averaged, Exponential
from workers.stats.groups import Groups
from workers.stats.marginals import Marginals
from workers.stats.mean import Mean

REPLICATES = 16
# What one group keeps of a series.
_MOST_REPLICATED_LEVELS, _MOST_REPLICATED_NUMBERS = 2048, 16384


class Mergeable(Protocol):
    """Anything that can take in the same summary of later samples."""

    def merge(self, other: Any, /) -> Self: ...


MergeableT = TypeVar("MergeableT", bound=Mergeable)


def merge_optional(earlier: MergeableT | None, later: MergeableT | None) -> MergeableT | None:
    return earlier.merge(later) if earlier and later else earlier or later


def replicated_levels(rows: int, levels: int) -> slice:
    """The levels of a series that its groups keep: all, or for a long one evenly spaced ones that end with the last."""
    stride = math.ceil(max(levels / _MOST_REPLICATED_LEVELS, levels * (rows + 1) / _MOST_REPLICATED_NUMBERS))
    return slice((levels - 1) % stride, None, stride)


class Tally(Record):
    """Z = mean(w), and self-normalised expectations Σwh / Σw. A unit of weight zero still counts."""

    z: Mean
    means: Mean
    groups: Groups | None = None
    """Of a series: its `replicated_levels` again, for the table `replicates`."""

    @staticmethod
    def of(log_weights: Floats, values: Floats, sizes: Floats | None = None, grouped: bool = True) -> "Tally":
        """From `log_weights` (n,) and `values` (k, n). Units that stand for unequal work give their `sizes`.

        For a series, give log weights (levels, n) and values (k, levels, n); it carries no diagnostics, but has
        `groups` if `grouped`.
        """
        keep_z, keep = (tail_length(1), tail_length(len(values) + 1)) if log_weights.ndim == 1 else (0, 0)
        log_sizes = None if sizes is None else np.log(sizes)
        groups = None
        if grouped and log_weights.ndim == 2:
            kept = replicated_levels(len(values), len(log_weights))
            groups = Groups.of(REPLICATES, log_weights[kept], values[:, kept], sizes)
        return Tally(
            Mean.of_logs(log_weights[None], log_sizes, keep_z),
            Mean.of(values, log_weights if log_sizes is None else log_weights + log_sizes, keep=keep),
            groups,
        )

    def merge(self, other: "Tally") -> "Tally":
        return Tally(self.z.merge(other.z), self.means.merge(other.means), merge_optional(self.groups, other.groups))

    def group(self, number: int | slice) -> "Tally":
        """The series with the values of one of its `groups`, and NaN at levels that those do not keep. A slice of the
        groups adds a last axis."""
        assert self.groups
        kept = replicated_levels(len(self.means.mean), self.z.mean.size)
        sums, log_units, z, means = (
            np.moveaxis(self.groups.sums, 0, -1)[..., number],
            self.groups.log_units,
            self.z,
            self.means,
        )
        if isinstance(number, slice):
            z, means, log_units = z.with_last_axis(), means.with_last_axis(), log_units[:, None]
        totals, averages = (np.full((*each.mean.shape[:2], *sums.shape[2:]), np.nan) for each in (z, means))
        log_z_units = z.log_unit.copy()
        totals[0, kept], log_z_units[0, kept] = sums[0] / self.groups.sizes[number], log_units
        averages[:, kept] = sums[1:] / sums[0]
        return Tally(
            replace(z, mean=totals, log_unit=log_z_units),
            replace(means, mean=averages, log_unit=np.zeros(averages.shape)),
        )

    def resized(self, log_factor: float) -> "Tally":
        """As if each unit stood for exp(`log_factor`) times the work."""
        z, means = (replace(mean, log_weight_unit=mean.log_weight_unit + log_factor) for mean in (self.z, self.means))
        groups, factor = self.groups, math.exp(log_factor)
        return Tally(z, means, groups and replace(groups, sizes=groups.sizes * factor, sums=groups.sums * factor))

    @property
    def ess(self) -> float:
        """(Σw)² / Σw² over the units."""
        z = self.z
        mean, squares = z.mean.item(), z.squares.item()
        squares += mean * (2 * z.cross.item() + mean * z.weight_squares.item())
        return (mean * z.weight.item()) ** 2 / squares if mean > 0 else 0.0

    def summary(self, method: str, names: Sequence[str], advice: str, samples: float | None = None) -> Report:
        """A report of `log_z`, `z` and `names`. Units of many samples give the effective number of `samples`."""
        ess = self.ess if samples is None else samples
        facts = (
            Averaged(("log_z",), self.z, ess, logarithmic=True, dependents=tuple(names)),
            Exponential(("z",), "log_z"),
            *([Averaged(tuple(names), self.means, ess)] if names else []),
        )
        estimates = total_estimates(self.z) | (named_estimates(names, self.means) if names else {})
        return Report(method, estimates, ess=ess, degrees=self.ess - 1, facts=facts, advice=advice)

    def columns(self, names: Sequence[str] = ()) -> dict[str, Floats]:
        """Of a series: `log_z` and each of `names` by level, each followed by its `…_std_error`."""
        log_z, log_z_errors = logs_and_errors(self.z)
        columns = {"log_z": log_z[0], "log_z_std_error": log_z_errors[0]}
        for name, values, errors in zip(names, *values_and_errors(self.means), strict=True):
            columns |= {name: values, f"{name}_std_error": errors}
        return columns


class ChunkTally(Record):
    """All that a sampler of weighted units hands back from a chunk."""

    tally: Tally
    series: Tally | None = None
    draws: Draws | None = None
    sums: dict[str, Floats | float] = field(default_factory=dict)
    """Figures that add up over chunks, for the method's own diagnostics."""
    marginals: Marginals | None = None

    def merge(self, other: Self) -> Self:
        return type(self)(
            self.tally.merge(other.tally),
            merge_optional(self.series, other.series),
            merge_optional(self.draws, other.draws),
            {name: total + other.sums[name] for name, total in self.sums.items()},
            merge_optional(self.marginals, other.marginals),
        )

    @property
    def count(self) -> int:
        """Of independent units."""
        return self.tally.z.count

    @property
    def levels(self) -> Tally:
        """The series of a method that always has one."""
        assert self.series is not None
        return self.series

    @property
    def z(self) -> Mean:
        return self.tally.z

    @property
    def means(self) -> Mean:
        return self.tally.means

    def summary(self, method: str, names: Sequence[str], advice: str) -> Report:
        return self.tally.summary(method, names, advice)
