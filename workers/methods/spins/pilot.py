"""The pilot of annealing: a first schedule, then pilot runs with more and more sweeps until they are enough."""

from dataclasses import field, replace
from typing import Any

import numpy as np

from workers.core import cost
from workers.core.phase import Phase, Pilot
from workers.lanes import LANES
from workers.methods.spins.annealing import Plan
from workers.methods.spins.schedule import PilotRun, Schedule, first_schedule
from workers.methods.spins.settings import PILOT, SCHEDULE, SIS, Effort
from workers.methods.spins.target import SpinTarget
from workers.methods.spins.transfer import TransferMatrix, cheapest_order
from workers.targets.spins import SpinSystem


class AnnealingPilot(Pilot[SpinSystem]):
    """Chooses the temperatures. A subclass for each method says how hard to anneal, and what follows the pilot."""

    after_hysteresis: Phase[SpinSystem, Any] | None = field(default=None, kw_only=True)
    """What takes over if cooling and heating disagree even at their slowest."""
    may_transfer: bool = field(default=False, kw_only=True)
    """Whether a transfer matrix takes over if annealing is slow and the graph is narrow."""

    @property
    def effort(self) -> Effort:
        raise NotImplementedError

    def relative_variance(self, plan: Plan) -> float:
        """What one particle adds to the relative variance of Ẑ."""
        raise NotImplementedError

    def production(self, system: SpinSystem, plan: Plan) -> Phase[SpinSystem, Any]:
        raise NotImplementedError

    def target(self, system: SpinSystem) -> SpinTarget:
        return SpinTarget(system)

    def longest(self, target: SpinTarget) -> float:
        """The most nanoseconds for one particle."""
        return self.effort.longest_chunks * cost.FULL_CHUNK / target.block

    def stage(self, model: SpinSystem) -> str:
        return "choosing temperatures"

    def cost_to_estimate(self, model: SpinSystem) -> float:
        # The variance of a log weight is about sites / sweeps, so a system needs about as many sweeps as it has sites.
        target = self.target(model)
        return _remaining_cost(target, min(model.sites * target.sweep_nanoseconds, self.longest(target)))

    def learn(self, model: SpinSystem, rng: np.random.Generator) -> Phase[SpinSystem, Any]:
        target = self.target(model)
        schedule, _ = first_schedule(target, SCHEDULE.search_sweeps, self.longest(target), rng)
        return SweepPilot(self, schedule, None)


class SweepPilot(Pilot[SpinSystem]):
    """Anneals once, then settles on the schedule or tries again with more sweeps."""

    method: AnnealingPilot
    schedule: Schedule
    fallback: Plan | None
    """The last plan, if it would do."""

    def stage(self, model: SpinSystem) -> str:
        return "tuning the number of sweeps"

    def cost_to_estimate(self, model: SpinSystem) -> float:
        target = self.method.target(model)
        so_far = _remaining_cost(target, self.schedule.nanoseconds(target))
        return max(so_far, self.method.cost_to_estimate(model))

    def learn(self, model: SpinSystem, rng: np.random.Generator) -> Phase[SpinSystem, Any]:
        method, effort, target = self.method, self.method.effort, self.method.target(model)
        run, nanoseconds = PilotRun.of(target, self.schedule, rng), self.schedule.nanoseconds(target)
        slow = run.variance * nanoseconds > SIS.slow_annealing
        if method.may_transfer and slow and (order := cheapest_order(model)):
            return TransferMatrix(order)
        tolerable = run.variance <= effort.tolerable_variance * (PILOT.frustrated_tolerance if model.frustrated else 1)
        last = nanoseconds > PILOT.last_share * method.longest(target)
        hysteresis = (last or tolerable) and run.shows_hysteresis(target, rng)
        if hysteresis and last and method.after_hysteresis:
            return method.after_hysteresis
        ideal = effort.ideal_variance * (target.block / LANES) ** PILOT.block_exponent
        plan = Plan(self.schedule, run.energies, nanoseconds, run.variance, hysteresis)

        if not hysteresis and self.fallback and self._loss(plan) > PILOT.worse * self._loss(self.fallback):
            return method.production(model, self.fallback)
        if not hysteresis and run.variance <= PILOT.near_ideal * ideal:
            return method.production(model, plan)
        if last:
            schedule = run.improved(target, method.longest(target))
            return method.production(model, replace(plan, schedule=schedule, nanoseconds=schedule.nanoseconds(target)))

        growth = np.clip(run.variance / ideal, *PILOT.growth)
        schedule = run.improved(target, min(float(growth) * nanoseconds, PILOT.largest_share * method.longest(target)))
        return replace(self, schedule=schedule, fallback=plan if tolerable and not hysteresis else None)

    def _loss(self, plan: Plan) -> float:
        return self.method.relative_variance(plan) * plan.nanoseconds


def _remaining_cost(target: SpinTarget, particle_nanoseconds: float) -> float:
    """The pilot runs and the first population together cost about as much as six blocks on the final schedule."""
    return 6 * target.block * particle_nanoseconds
