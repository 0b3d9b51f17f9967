"""What a sampler states about its estimates, before the verdict, the job's clock and its stop rule are added."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from workers.result import Estimate


class Statement(Protocol):
    """Any of the facts in `workers.stats.facts`."""

    @property
    def about(self) -> tuple[str, ...] | None: ...


FactT = TypeVar("FactT", bound=Statement)


@dataclass(frozen=True)
class Report:
    """Estimates as measured, with the facts that bear on them. It holds no judgement."""

    method: str
    estimates: Mapping[str, Estimate]
    ess: float | None
    degrees: float = 0.0
    """Degrees of freedom behind the error bars. A target stops no job while they are few."""
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    """Added to `result.diagnostics`."""
    sections: Mapping[str, Any] = field(default_factory=dict)
    """Added to `result`."""
    facts: tuple[Statement, ...] = ()
    advice: str = ""
    """A sentence that tells the user what to try if a general check fails."""

    def stating(self, *facts: Statement) -> "Report":
        return replace(self, facts=(*self.facts, *facts))

    def stated(self, kind: type[FactT]) -> list[FactT]:
        return [fact for fact in self.facts if isinstance(fact, kind)]

    def subjects(self, fact: Statement) -> tuple[str, ...]:
        """The names of the estimates that `fact` is about."""
        return tuple(self.estimates) if fact.about is None else fact.about

    def covered(self, kind: type[Statement]) -> set[str]:
        """The estimates that any fact of this kind is about."""
        return {name for fact in self.stated(kind) for name in self.subjects(fact)}

    def each(self, fact: Statement, numbers: Any) -> Iterable[tuple[str, float]]:
        """Pairs the subjects of `fact` with its `numbers`, of which there may be one for all."""
        names = self.subjects(fact)
        return zip(names, np.broadcast_to(numbers, len(names)).tolist(), strict=True)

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
