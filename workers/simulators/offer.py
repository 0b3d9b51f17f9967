"""The functions that a job may call."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from workers.simulators.simulator import Simulator


@dataclass(frozen=True)
class Offer:
    """The operator's functions by name, and those of them that the job being built has called so far."""

    available: Mapping[str, "Simulator"] = field(default_factory=dict)
    called: dict[str, "Simulator"] = field(default_factory=dict)
