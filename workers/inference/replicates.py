"""Error bars from independent populations, for every method whose particles depend on each other.

Population r, of size N_r, gives an unbiased Ẑ_r and weighted means h_r. They pool to Z = ΣN_r Ẑ_r / ΣN_r and
h = ΣN_r Ẑ_r h_r / ΣN_r Ẑ_r, so the O(1/N) bias of one population becomes O(1/ΣN). A population that died counts
as zero. Populations grow as the job runs, and start again larger if their Ẑ scatter too widely to average.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core.phase import ModelT, Phase
from workers.core.records import Record
from workers.report import Report
from workers.stats.draws import Draws
from workers.stats.facts import ALL, PopulationAgreement
from workers.stats.tally import ChunkTally, Tally
from workers.stats.verdict import VERDICT

POPULATIONS_PER_SIZE = VERDICT.degrees_to_stop + 10
POPULATIONS_TO_JUDGE = 12


class Replicates(ChunkTally):
    """One population, or many merged. Its `sums` include `ess`."""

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

    @property
    def mean_size(self) -> float:
        return (self.z.weight * np.exp(self.z.log_weight_unit)).item() / self.count

    @property
    def agreement(self) -> float:
        """1 / (1 + the relative variance of Ẑ): 1 when all populations agree."""
        return self.tally.ess / self.z.ess.item()

    def summary(self, method: str, names: Sequence[str], advice: str) -> Report:
        report = self.tally.summary(method, names, advice, samples=float(self.sums["ess"]))
        return report.stating(PopulationAgreement(ALL, self.agreement)).with_figures(populations=self.count)


class Populations(Record):
    """How large populations are."""

    first: int
    smallest: int
    """How far a tight `stop.samples` may shrink them, to leave enough for an error bar."""
    largest: int
    """The bound from memory and from the time that one chunk may take."""
    usual: int = 0
    """Where routine growth ends, about a full chunk of work; only disagreement takes them further."""

    @staticmethod
    def fixed(size: int) -> "Populations":
        return Populations(size, size, size)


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
        if tally.agreement >= VERDICT.least_agreement:
            return None
        return self.enlarged(tally, self.size(model, folded, None))

    def enlarged(self, tally: Replicates, size: int) -> Phase[ModelT, Any] | None:
        """A new start with populations larger than `size`, if it is time to judge and one could help."""
        sizes = self.populations
        # While `stop.samples` holds the populations down, a new start would only lose samples.
        held_down = tally.mean_size < 0.99 * sizes.first
        if tally.count < POPULATIONS_TO_JUDGE or size >= sizes.largest or held_down:
            return None
        return replace(self, populations=replace(sizes, first=min(4 * size, sizes.largest)))
