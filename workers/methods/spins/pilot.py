"""The pilots of spin jobs, and the choice that `auto` makes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import FULL_CHUNK_NANOSECONDS, Phase, Pilot
from workers.inference.replicates import Populations
from workers.lanes import LANES
from workers.methods.spins.annealing import MOST_SPINS, Annealing, Plan, PopulationAnnealing
from workers.methods.spins.growth import Growth, growth_nanoseconds, weigh
from workers.methods.spins.schedule import Rehearsal, Schedule, survey
from workers.methods.spins.target import SpinTarget
from workers.stats.weights import Weights
from workers.targets.spins import SpinSystem

LONGEST_POPULATION = 1.2e9
"""Nanoseconds; a minute must hold the pilot and a few dozen populations."""
LONGEST_AIS_BLOCK = 3e9
LARGE_SITES = 2000
"""From here `auto` gives up the series for `sis` where that suits, since annealing would take long."""
LARGEST_LAG = 1.0


class Recipe(Pilot[SpinSystem]):
    """How a method anneals. This one is `smc`."""

    particles: int | None = None

    @property
    def spreads(self) -> tuple[float, float]:
        """The variance of a log weight that more sweeps would not repay, and the most that will do."""
        return 1.3, 5.0

    @property
    def longest(self) -> float:
        return LONGEST_POPULATION / LANES

    def variance(self, spread: float) -> float:
        return spread

    def learn(self, model: SpinSystem, rng: np.random.Generator) -> Phase[SpinSystem, Any]:
        schedule, _ = survey(SpinTarget(model, search_sweeps=2), self.longest, rng)
        return Rehearsing(self, schedule, None)

    def production(self, system: SpinSystem, plan: Plan) -> Phase[SpinSystem, Any]:
        return PopulationAnnealing(self.populations(system, plan), plan)

    def populations(self, system: SpinSystem, plan: Plan) -> Populations:
        if self.particles:
            return Populations.fixed(self.particles)

        def whole(size: float) -> int:
            return LANES * max(1, round(min(size, MOST_SPINS / system.sites, 2**17) / LANES))

        most = LONGEST_POPULATION / plan.nanoseconds
        first = whole(min(max(24 * plan.spread, 4e6 / plan.nanoseconds), most))
        return Populations(first, LANES, whole(4 * most), whole(FULL_CHUNK_NANOSECONDS / plan.nanoseconds))


class AisRecipe(Recipe):
    @property
    def spreads(self) -> tuple[float, float]:
        return 0.6, 2.0

    @property
    def longest(self) -> float:
        return LONGEST_AIS_BLOCK / LANES

    def variance(self, spread: float) -> float:
        return math.expm1(min(spread, 100.0))

    def production(self, system: SpinSystem, plan: Plan) -> Phase[SpinSystem, Any]:
        return Annealing(plan)


class Rehearsing(Pilot[SpinSystem]):
    """Climb once, then settle or try again with more sweeps."""

    recipe: Recipe
    schedule: Schedule
    fallback: Plan | None
    """The last plan, if it would do."""

    def learn(self, model: SpinSystem, rng: np.random.Generator) -> Phase[SpinSystem, Any]:
        recipe, target = self.recipe, SpinTarget(model)
        ideal, tolerable = recipe.spreads
        tolerable *= 1.6 if model.frustrated else 1.0  # There the spread falls only as the log of the sweeps.
        rehearsal = Rehearsal.of(target, self.schedule, rng)
        cost = self.schedule.nanoseconds(target)
        last = cost > 0.6 * recipe.longest
        lagging = (last or rehearsal.spread <= tolerable) and bool(rehearsal.lag(target, rng) > LARGEST_LAG)
        plan = Plan(self.schedule, rehearsal.energies, cost, rehearsal.spread, lagging)
        if not lagging and self.fallback and self._loss(plan) > 1.6 * self._loss(self.fallback):
            return recipe.production(model, self.fallback)  # A glass: more particles do more than more sweeps.
        if rehearsal.spread <= 1.25 * ideal and not lagging:
            return recipe.production(model, plan)
        if last:
            schedule = rehearsal.improved(target, recipe.longest)
            return recipe.production(model, replace(plan, schedule=schedule, nanoseconds=schedule.nanoseconds(target)))
        growth = float(np.clip(rehearsal.spread / ideal, 3.0 if lagging else 2.0, 6.0))
        schedule = rehearsal.improved(target, min(growth * cost, 0.75 * recipe.longest))
        will_do = rehearsal.spread <= tolerable and not lagging
        return replace(self, schedule=schedule, fallback=plan if will_do else None)

    def _loss(self, plan: Plan) -> float:
        return self.recipe.variance(plan.spread) * plan.nanoseconds


class GrowthCheck(Pilot[SpinSystem]):
    """Before `sis`: choose the proposal that gives least weight to configurations found by annealing."""

    def learn(self, model: SpinSystem, rng: np.random.Generator) -> Growth:
        exact = model.coldness == 0 or not len(model.graph.neighbours) or not (model.has_loops or model.field)
        scores = {model.coldness: -math.inf}
        if not exact:
            _, found = survey(SpinTarget(model, search_sweeps=4), LONGEST_POPULATION / LANES, rng)
            rows = found.rows(np.arange(len(found.energies)))
            warmer = [0.8 * model.coldness, *(c / model.largest_flip for c in (32, 16, 8, 4, 2, 1))]
            candidates = [model.coldness, *(coldness for coldness in warmer if coldness < model.coldness)]
            scores = {coldness: Weights(weigh(model, rows, coldness, None)[0]).log_mean for coldness in candidates}
        best = min(scores, key=scores.__getitem__)
        return Growth(growth_nanoseconds(model), best, exact, model.coldness * model.largest_flip > 4, scores[best])


class Choice(Pilot[SpinSystem]):
    def learn(self, model: SpinSystem, rng: np.random.Generator) -> Phase[SpinSystem, Any]:
        if model.sites >= LARGE_SITES:
            logs = weigh(model, np.empty((LANES, model.sites), np.uint8), model.coldness, rng)[0]
            if logs.var() < 1.5:
                growth = GrowthCheck().learn(model, rng)
                if growth.log_typical_weight < Weights(logs).log_mean + 3:
                    return growth
        return Recipe().learn(model, rng)
