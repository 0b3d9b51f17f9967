"""All that a sampler of weighted units hands back from a chunk."""

from collections.abc import Sequence
from dataclasses import field
from typing import Self

from workers.arrays import Floats
from workers.core.records import Record
from workers.report import Report
from workers.stats.draws import Draws
from workers.stats.marginals import Marginals
from workers.stats.tally import Tally, merge_optional


class Findings(Record):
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

    def report(self, method: str, names: Sequence[str], advice: str) -> Report:
        return self.tally.report(method, names, advice)
