"""Which method `auto` picks for spins."""

from typing import Any

import numpy as np

from workers.core.phase import Phase, Pilot
from workers.lanes import LANES
from workers.methods.spins.settings import SIS
from workers.methods.spins.sis import SpinSisPilot, weigh
from workers.methods.spins.smc import SpinSmcPilot
from workers.stats.weights import Weights
from workers.targets.spins import SpinSystem


def first_phase(system: SpinSystem) -> Phase[SpinSystem, Any]:
    return SisTrial() if system.sites >= SIS.auto_sites else SpinSmcPilot()


class SisTrial(Pilot[SpinSystem]):
    """Takes `sis` if its weights are even, both on its own samples and on annealed ones; else `smc`."""

    def stage(self, model: SpinSystem) -> str:
        return "choosing a method"

    def cost_to_estimate(self, model: SpinSystem) -> float | None:
        return SpinSmcPilot().cost_to_estimate(model)

    def learn(self, model: SpinSystem, rng: np.random.Generator) -> Phase[SpinSystem, Any]:
        logs = weigh(model, np.empty((LANES, model.sites), np.uint8), model.scaled_beta, rng)[0]
        if logs.var() < SIS.auto_variance:
            sis = SpinSisPilot().learn(model, rng)
            if sis.log_typical_weight < Weights(logs).log_mean + SIS.auto_log_excess:
                return sis
        return SpinSmcPilot()
