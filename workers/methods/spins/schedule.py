"""Choose the temperature ladder, and how many sweeps each rung gets.

A rung climbed in n sweeps adds about friction / n to the variance of a log weight, so sweeps are shared out in
proportion to √friction. Each rehearsal measures the frictions that the next one uses (Syed, Bouchard-Côté, Chern
and Doucet 2024). Where the energy forgets its past slowly, cluster moves are mixed in.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.inference.smc import final_population, run_smc
from workers.inference.tempering import Ladder, LadderSearch, Tempering
from workers.lanes import LANES
from workers.methods.spins.target import Configurations, Rung, SpinTarget
from workers.stats.weights import Weights
from workers.targets.spins import SpinSystem

FEWEST_RUNGS, MOST_RUNGS = 20, 300
HOLDS = 8
"""Further moves at the last temperature, over which the estimates are averaged."""


class Schedule(Record):
    powers: Floats
    sweeps: Floats
    """For each rung; whole numbers."""
    clusters: Floats
    """For each rung, whether it has cluster moves."""

    @property
    def rungs(self) -> list[Rung]:
        parts = zip(np.diff(self.powers).tolist(), self.sweeps.tolist(), self.clusters.tolist(), strict=True)
        return [Rung(rise, int(sweeps), bool(clusters)) for rise, sweeps, clusters in parts]

    @property
    def ladder(self) -> Ladder:
        """The rungs, then `HOLDS` more that stay at power 1."""
        rungs = self.rungs
        hold = Rung(0.0, math.ceil(self.sweeps.sum() / (16 * HOLDS)), bool(self.clusters.any()))
        return Ladder(np.append(self.powers, np.ones(HOLDS)), (*rungs, *[hold] * HOLDS))

    def nanoseconds(self, target: SpinTarget) -> float:
        return sum(map(target.nanoseconds, self.ladder.tunings))


def _pilot_size(nanoseconds: float) -> int:
    """Configurations for a pilot that spends this long on each: many where they come cheap."""
    return LANES * int(np.clip(3e7 / (LANES * nanoseconds), 1, 16))


def survey(target: SpinTarget, most_nanoseconds: float, rng: np.random.Generator) -> tuple[Schedule, Configurations]:
    """A first ladder with few sweeps, and the configurations that reached its top."""
    affordable = most_nanoseconds / target.nanoseconds(Rung(0.0, target.search_sweeps + 2))
    search = LadderSearch(target, kept=0.6, most_rungs=int(np.clip(affordable, FEWEST_RUNGS, MOST_RUNGS)))
    size = _pilot_size(1000 * target.sweep_nanoseconds)
    particles, weights = final_population(search, size, rng, ess_threshold=1)
    particles = target.select(particles, weights.ancestors(size, rng))
    particles = target.move(particles, 1.0, Rung(0.0, 4 * target.search_sweeps), rng)
    powers = _filled(search.powers, target.system.coldness * target.system.largest_flip)
    # With independent sweeps, half the square of the search's length would give log weights a variance of 1.
    sweeps = min(len(search.tunings) ** 2, most_nanoseconds / target.sweep_nanoseconds / 6)
    rungs = len(powers) - 1
    return Schedule(powers, np.full(rungs, np.ceil(sweeps / rungs)), np.zeros(rungs)), particles


def _filled(powers: list[float], flip_cost: float) -> Floats:
    """A search leaps once its particles agree, but rarer states still thin out on the way, and users plot it."""
    warm = 1 / max(flip_cost, 1.0)
    filled = [0.0]
    for low, high in pairwise(powers):
        while high > 2 * max(low, warm) and low < 1 / FEWEST_RUNGS:
            low = 1.5 * max(low, warm)
            filled.append(low)
        filled += np.linspace(low, high, math.ceil((high - low) * FEWEST_RUNGS) + 1)[1:].tolist()
    return np.array(filled)


class _Watched(SpinTarget):
    """Notes the correlation between the mean energies of successive rungs."""

    def __init__(self, system: SpinSystem) -> None:
        super().__init__(system)
        self.memories: list[float] = []

    def move(self, particles: Configurations, power: float, tuning: Rung, rng: np.random.Generator) -> Configurations:
        moved = super().move(particles, power, tuning, rng)
        self.memories.append(np.nan_to_num(np.corrcoef(particles.mean_energies, moved.mean_energies)[0, 1]))
        return moved


@dataclass(frozen=True)
class Rehearsal:
    """What one climb showed."""

    schedule: Schedule
    spread: float
    """About the variance of a log weight over the whole ladder."""
    rung_spreads: Floats
    energies: Floats
    """The mean at each power, in kernel units."""
    energy_variances: Floats
    log_z: float
    top: Configurations

    @staticmethod
    def of(target: SpinTarget, schedule: Schedule, rng: np.random.Generator) -> "Rehearsal":
        size = _pilot_size(schedule.nanoseconds(target))
        watched = _Watched(target.system)
        model = Tempering(watched, Ladder(schedule.powers, tuple(schedule.rungs)))
        spread, levels = 0.0, []
        for rise, (particles, weights) in zip(
            np.diff(schedule.powers, prepend=0.0), run_smc(model, size, rng), strict=True
        ):
            # Σw / u × Σw u / (Σw)² for the rung's increments u is 1 + their relative variance.
            increments = rise * target.log_likelihood(particles)
            sides = Weights(weights.logs + increments).log_mean + Weights(weights.logs - increments).log_mean
            mean = float(weights.average(particles.energies))
            variance = float(weights.average((particles.energies - mean) ** 2))
            levels.append((max(sides - 2 * weights.log_mean, 0.0), mean, variance))
            if weights.ess < size / 2 or len(levels) == len(schedule.powers):
                spread += math.log(size / weights.ess)
        rung_spreads, energies, variances = np.array(levels).T
        # Rungs that remember each other add up to more than their own variances.
        memories = np.clip(_smoothed(_smoothed(np.array(watched.memories))), 0.0, 0.9)
        rung_spreads = rung_spreads[1:] * (1 + memories) / (1 - memories)
        spread = max(spread, float(rung_spreads.sum()))
        return Rehearsal(schedule, spread, rung_spreads, energies, variances[1:], weights.log_mean, particles)

    def improved(self, target: SpinTarget, nanoseconds: float) -> Schedule:
        """The best use of this long for each configuration."""
        schedule = self.schedule
        frictions = self.rung_spreads * schedule.sweeps
        clusters = schedule.clusters
        if not target.system.frustrated:
            independent = (np.diff(schedule.powers) * target.system.coldness) ** 2 * self.energy_variances
            # They pay where the energy remembers its past for about as long as one of them takes.
            slow = _smoothed(frictions) > target.cluster_period * _smoothed(independent)
            clusters = np.maximum(clusters, slow & (self.rung_spreads > 1e-3 * self.rung_spreads.max()))
        costs = 1.0 + clusters
        shares = np.sqrt(_smoothed(frictions) / costs)
        # A rung where nothing happened in a small rehearsal still gets a little.
        shares += 0.1 * shares.mean() or 1.0
        sweeps = shares * nanoseconds / target.sweep_nanoseconds / (shares @ costs)
        return replace(schedule, sweeps=np.ceil(sweeps), clusters=clusters)

    def lag(self, target: SpinTarget, rng: np.random.Generator) -> float:
        """How far log Z from an ordered start, climbing down, exceeds this climb's.

        At a first-order transition every particle may stay disordered for too long and still agree with the
        rest. Heating errs the other way, so the two climbs bracket the truth (Grosse, Ghahramani and Adams 2015).
        """
        system, schedule, size = target.system, self.schedule, len(self.top.energies)
        if system.colors == 2 or system.graph.couplings.sum() <= 0:
            return 0.0
        rungs = schedule.rungs
        settle = Rung(0.0, math.ceil(schedule.sweeps.sum() / 4), bool(schedule.clusters.any()))
        ordered = target.sweep(np.zeros_like(self.top.spins), size, 1.0, settle, rng)
        apart = np.median(ordered.energies) < self.top.energies.min() - 1e-3
        down = Ladder(schedule.powers[::-1], tuple(replace(rung, rise=-rung.rise) for rung in reversed(rungs)))
        model = Tempering(target, down)
        model.start = lambda size, rng: (ordered, np.zeros(size))
        _, weights = final_population(model, size, rng)
        lag = system.sites * math.log(system.colors) - weights.log_mean - self.log_z
        # An ordered phase that the climb never reached matters even if it has under 1% of the mass.
        return lag + 7.0 * apart


def _smoothed(values: Floats) -> Floats:
    return np.convolve(np.pad(values, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
