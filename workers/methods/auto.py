"""`auto` for densities and events: the method that the pilot's trials show to be the fastest sound one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference.tempering import Ladder
from workers.methods.cross_entropy import CrossEntropy, CrossEntropyPlan
from workers.methods.importance import DirectSampling, FittedImportance
from workers.methods.pilots.density import DensityFit, DensityPlan, best_proposal
from workers.methods.pilots.event import EventPilot, EventSearch
from workers.methods.smc import SmcPlan
from workers.methods.splitting import SplittingRuns
from workers.targets.density import Density
from workers.targets.event import Event


class AutoSettings(Record):
    """Where one method gives way to another."""

    trusted_efficiency: float = 0.005
    """A trial of a few thousand draws cannot vouch for a proposal whose ESS per draw is lower."""
    common: float = 0.1
    """An event this likely is simply counted."""
    nearly_certain: float = 0.995
    """From here on, sampling the rare failures makes 1 − P accurate where counting would see none."""


AUTO = AutoSettings()


class AutoDensity(DensityPlan):
    """Importance sampling from the fitted mixture if that is sound, and otherwise SMC."""

    def satisfied(self, fit: DensityFit) -> bool:
        return fit.good

    def production(self, model: Density, fits: Sequence[DensityFit]) -> Phase[Density, Any]:
        best = best_proposal(fits)
        if not best.complete or best.efficiency < AUTO.trusted_efficiency:
            return SmcPlan().production(model, fits)
        return FittedImportance(replace(best, ladder=Ladder(np.zeros(1), ()), mixtures=()))


class AutoEvent(CrossEntropyPlan):
    """Counting, cross-entropy or splitting."""

    def without_search(self, model: Event, rate: float) -> Phase[Event, Any] | None:
        if rate > AUTO.nearly_certain and model.proper:
            return EventPilot(_ByComplement())
        return DirectSampling("plain") if rate > AUTO.common else None

    def unfound(self) -> Phase[Event, Any]:
        return DirectSampling("plain", searched=True)

    def fitted(self, model: Event, search: EventSearch, sampling: CrossEntropy) -> Phase[Event, Any]:
        if not search.regions:
            return sampling
        splitting, counting = SplittingRuns.after(model, search, sampling.log_bound), DirectSampling("plain")
        choices: list[tuple[float, Phase[Event, Any]]] = [
            (sampling.speed(model) * (sampling.trial.efficiency > AUTO.trusted_efficiency), sampling),
            (splitting.speed(model), splitting),
            (search.rate / counting.cost(model), counting),
        ]
        return max(choices, key=lambda choice: choice[0])[1]


class _ByComplement(CrossEntropyPlan):
    def event(self, model: Event) -> Event:
        return model.complement

    def unfound(self) -> Phase[Event, Any]:
        return DirectSampling("plain")

    def fitted(self, model: Event, search: EventSearch, sampling: CrossEntropy) -> Phase[Event, Any]:
        usable = sampling.trial.efficiency > 10 * AUTO.trusted_efficiency and sampling.trial.log_z > math.log(1e-250)
        return replace(sampling, by_complement=True) if usable else self.unfound()
