"""Error bars from independent populations, for every method whose particles depend on each other.

Population r, of size N_r, gives an unbiased Ẑ_r and weighted means h_r. They pool to Z = ΣN_r Ẑ_r / ΣN_r and
h = ΣN_r Ẑ_r h_r / ΣN_r Ẑ_r, so the O(1/N) bias of one population becomes O(1/ΣN). A population that died counts
as zero. Populations grow as the job runs, and start again larger if their Ẑ scatter too widely to average.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.phase import ModelT, Phase
from workers.records import Record
from workers.report import Report
from workers.result import JobWarning
from workers.stats.draws import Draws
from workers.stats.estimates import logs_and_errors, values_and_errors
from workers.stats.marginals import Marginals
from workers.stats.stop import DEGREES_TO_STOP
from workers.stats.tally import Tally, merge_optional

POPULATIONS_PER_SIZE = DEGREES_TO_STOP + 10
# Below this ESS per population, the Ẑ are so skewed that their mean and its error are usually both too low.
LEAST_AGREEMENT = 0.5
POPULATIONS_TO_JUDGE = 12


class Replicates(Record):
    """One population, or many merged."""

    tally: Tally
    series: Tally | None
    draws: Draws | None
    sums: dict[str, Floats | float]
    """Figures that add up over populations, for the method's own diagnostics. `ess` is one."""
    marginals: Marginals | None = None

    @staticmethod
    def one(
        size: int,
        log_z: float,
        means: Floats,
        ess: float,
        series: tuple[Floats, Floats] | None = None,
        draws: Draws | None = None,
        **sums: Floats | float,
    ) -> "Replicates":
        """`means` has shape (k,). `series` is log Ẑ by level, (levels,), and the means there, (rows, levels).

        A method with no Ẑ gives 0, and populations are then weighted by size alone.
        """
        sizes = np.array([float(size)])
        by_level = series and Tally.of(series[0][:, None], series[1][..., None], sizes)
        tally = Tally.of(np.array([log_z]), means[:, None], sizes)
        return Replicates(tally, by_level, draws, {"ess": ess, **sums})

    def merge(self, other: "Replicates") -> "Replicates":
        return Replicates(
            self.tally.merge(other.tally),
            merge_optional(self.series, other.series),
            merge_optional(self.draws, other.draws),
            {name: total + other.sums[name] for name, total in self.sums.items()},
            merge_optional(self.marginals, other.marginals),
        )

    @property
    def count(self) -> int:
        return self.tally.z.count

    @property
    def mean_size(self) -> float:
        return (self.tally.z.weight * np.exp(self.tally.z.log_weight_unit)).item() / self.count

    @property
    def agreement(self) -> float:
        """1 / (1 + the relative variance of Ẑ): 1 when all populations agree."""
        return self.tally.ess / self.tally.z.ess.item()

    def report(self, method: str, names: Sequence[str], advice: str) -> Report:
        report = self.tally.report(method, names, advice)
        doubts = report.doubts
        if 0 < self.agreement < LEAST_AGREEMENT:
            message = f"Independent populations disagree widely about the total weight. {advice}"
            doubts = (JobWarning(code="replicates_disagree", message=message),)
        return replace(report, ess=float(self.sums["ess"]), doubts=doubts, diagnostics={"populations": self.count})

    def series_columns(self, names: Sequence[str]) -> dict[str, Floats]:
        assert self.series is not None
        return series_columns(self.series, names)


def series_columns(series: Tally, names: Sequence[str]) -> dict[str, Floats]:
    """`log_z` and each of `names` by level, each followed by its `…_std_error`."""
    log_z, log_z_errors = logs_and_errors(series.z)
    columns = {"log_z": log_z[0], "log_z_std_error": log_z_errors[0]}
    for name, values, errors in zip(names, *values_and_errors(series.means), strict=True):
        columns |= {name: values, f"{name}_std_error": errors}
    return columns


class Populations(Record):
    """How large populations are. Give all three the same value to fix the size."""

    first: int
    smallest: int
    """How far a tight `stop.samples` may shrink them, to leave enough for an error bar."""
    largest: int
    """The bound from memory and from the time that one chunk may take."""
    usual: int = 0
    """Where routine growth ends, about a full chunk of work; only disagreement takes them further."""


class Replicated(Phase[ModelT, Replicates]):
    """One population a chunk. Subclasses give `run`, which returns `Replicates.one`, and `report`."""

    populations: Populations

    def size(self, model: ModelT, position: int, room: int | None) -> int:
        sizes = self.populations
        grown = sizes.first << min(position // POPULATIONS_PER_SIZE, 30)
        size = min(grown, max(sizes.first, sizes.usual), sizes.largest)
        if room is not None:
            size = min(size, max(sizes.smallest, room // max(1, POPULATIONS_PER_SIZE - position)))
        return size

    def successor(self, model: ModelT, tally: Replicates, folded: int) -> Phase[ModelT, Any] | None:
        return self.enlarged(tally, self.size(model, folded, None)) if tally.agreement < LEAST_AGREEMENT else None

    def enlarged(self, tally: Replicates, size: int) -> Phase[ModelT, Any] | None:
        """A new start with populations larger than `size`, if it is time to judge and one could help."""
        sizes = self.populations
        # While `stop.samples` holds the populations down, a new start would only lose samples.
        held_down = tally.mean_size < 0.99 * sizes.first
        if tally.count < POPULATIONS_TO_JUDGE or size >= sizes.largest or held_down:
            return None
        return replace(self, populations=replace(sizes, first=min(4 * size, sizes.largest)))

    def draws(self, model: ModelT, tally: Replicates) -> Mapping[str, Any] | None:
        return tally.draws.columns if tally.draws else None
