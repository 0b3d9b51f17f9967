"""What a sampler knows about its estimates, before the job's clock and stop rule are added."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from workers.result import Estimate, JobWarning


@dataclass(frozen=True)
class Report:
    method: str
    estimates: Mapping[str, Estimate]
    ess: float | None
    pareto_k: float | None
    degrees: float
    """Degrees of freedom behind the error bars. A target stops no job while they are few."""
    doubts: tuple[JobWarning, ...] = ()
    """Reasons not to believe the error bars: any one makes the job unreliable."""
    notes: tuple[JobWarning, ...] = ()
    """Warnings that leave the job reliable."""
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    """Added to `result.diagnostics`."""
    sections: Mapping[str, Any] = field(default_factory=dict)
    """Added to `result`."""
    disagreement: float | None = None
    """What an error target bounds where the estimate has no standard error."""

    def doubting(self, code: str, message: str) -> "Report":
        return self.with_doubts(JobWarning(code=code, message=message))

    def with_doubts(self, *doubts: JobWarning) -> "Report":
        """They go first: what a sampler knows of its own faults says more than a general diagnostic."""
        return replace(self, doubts=(*doubts, *self.doubts))

    def with_figures(self, **figures: Any) -> "Report":
        return replace(self, diagnostics={**self.diagnostics, **figures})


def plain(value: Any) -> Any:
    """`value` as strict JSON data: arrays become lists, and NaN and infinities become None."""
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    array = np.asarray(value)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        array = np.where(np.isfinite(array), array, np.array(None))
    return array.tolist()
