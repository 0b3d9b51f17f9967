"""`ais` and `smc` for spins: cool from beta = 0, where Z = colors^sites, along a frozen schedule.

Ẑ = colors^sites × the mean of Π exp(−Δbeta H). Without resampling the particles are independent (Neal 2001).
With it (population annealing; Hukushima and Iba 2003) errors come from independent populations.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core.phase import Phase, chunk_size
from workers.core.records import Record
from workers.inference.replicates import Replicated, Replicates
from workers.inference.smc import run_smc
from workers.inference.tempering import Tempering
from workers.lanes import LANES
from workers.methods.spins.schedule import HOLDS, Schedule
from workers.methods.spins.summary import OBSERVABLES, allow_for_unseen, bounded, spin_draws
from workers.methods.spins.target import Configurations, SpinTarget
from workers.report import Report
from workers.stats.draws import Draws, draw_limit
from workers.stats.findings import Findings
from workers.stats.tally import Tally
from workers.stats.weights import Weights
from workers.targets.spins import SpinSystem

MOST_SPINS = 2**26
"""In one population, at a byte each."""
Climb = Iterator[tuple[Configurations, Weights]]


class Plan(Record):
    """All that the pilot learnt."""

    schedule: Schedule
    centres: Floats
    """About the mean energy at each power, in kernel units. Squares are taken about it."""
    nanoseconds: float
    """For one particle."""
    spread: float
    lagging: bool

    def observe(self, target: SpinTarget, particles: Configurations, step: int) -> Floats:
        """Energy, magnetisation and (beta (H − centre))², shape (3, n)."""
        system, level = target.system, min(step, len(self.centres) - 1)
        energies = particles.energies if step == level else particles.mean_energies
        scaled = system.coldness * self.schedule.powers[level] * (particles.energies - self.centres[level])
        return np.stack([system.energy(energies), target.abs_magnetization(particles), scaled**2])

    def population(self, target: SpinTarget, size: int, climb: Climb, rng: np.random.Generator) -> Replicates:
        log_z, means = [], []
        for step, (particles, weights) in enumerate(climb):
            log_z.append(weights.log_mean)
            means.append(weights.average(self.observe(target, particles, step)))
        by_level = _holds_averaged(np.array(means))
        series = (np.array(log_z[: len(self.centres)]), by_level)
        draws = _draws(target, particles, weights, rng)
        return Replicates.one(size, log_z[-1], by_level[:2, -1], weights.ess, series, draws)

    def qualified(self, report: Report) -> Report:
        message = (
            "Cooling from disorder and heating from order disagree, as at a first-order transition, so one phase "
            "may have been missed. Try fewer sites, or a beta further below the transition."
        )
        report = report.doubting("hysteresis", message) if self.lagging else report
        return report.with_figures(rungs=len(self.schedule.sweeps), sweeps=int(self.schedule.sweeps.sum()))

    def series(self, system: SpinSystem, series: Tally, ess: float) -> dict[str, Floats]:
        columns = allow_for_unseen(system, series, ess).columns((*OBSERVABLES, "heat_capacity"))
        betas = system.beta * self.schedule.powers
        columns["heat_capacity"] -= (betas * (columns["energy"] - system.energy(self.centres))) ** 2
        columns["heat_capacity"] = np.maximum(columns["heat_capacity"], 0.0)
        return {"beta": betas, **columns}


def _holds_averaged(values: Floats) -> Floats:
    """From (steps, rows, ...) to (rows, levels, ...)."""
    values[-HOLDS - 1] = values[-HOLDS:].mean(axis=0)
    return values[:-HOLDS].swapaxes(0, 1)


def _draws(target: SpinTarget, particles: Configurations, weights: Weights, rng: np.random.Generator) -> Draws:
    # Neighbours in a resampled population are kin, so the first few would not do.
    chosen = rng.choice(len(weights), min(len(weights), draw_limit(target.system.sites)), replace=False)
    return spin_draws(target.system, particles.rows(chosen), particles.energies[chosen], weights.logs[chosen])


class Annealing(Phase[SpinSystem, Findings]):
    plan: Plan

    def size(self, model: SpinSystem, position: int, room: int | None) -> int:
        # The series keeps every particle at every level until the chunk ends, which costs about 60 ns each.
        nanoseconds = self.plan.nanoseconds + 60 * len(self.plan.centres)
        size = LANES * max(1, chunk_size(position, nanoseconds, None) // LANES)
        return min(size, room or size)

    def run(self, model: SpinSystem, position: int, size: int, rng: np.random.Generator) -> Findings:
        target, logs, values = SpinTarget(model), [], []
        climb = run_smc(Tempering(target, self.plan.schedule.ladder), size, rng, ess_threshold=0)
        for step, (particles, weights) in enumerate(climb):
            logs.append(weights.logs)
            values.append(self.plan.observe(target, particles, step))
        by_level = _holds_averaged(np.array(values))
        series = Tally.of(np.array(logs[:-HOLDS]), by_level)
        return Findings(Tally.of(weights.logs, by_level[:2, -1]), series, _draws(target, particles, weights, rng))

    def report(self, model: SpinSystem, tally: Findings) -> Report:
        advice = "Run for longer, or use the method 'smc'."
        allowed = allow_for_unseen(model, tally.tally, tally.tally.ess)
        return self.plan.qualified(bounded(allowed.report("ais", OBSERVABLES, advice), allowed, advice))

    def series(self, model: SpinSystem, tally: Findings) -> Mapping[str, Any]:
        return self.plan.series(model, tally.levels, tally.tally.ess)


class PopulationAnnealing(Replicated[SpinSystem]):
    plan: Plan

    @property
    def method(self) -> str:
        return "smc"

    def run(self, model: SpinSystem, position: int, size: int, rng: np.random.Generator) -> Replicates:
        target = SpinTarget(model)
        return self.plan.population(target, size, run_smc(Tempering(target, self.plan.schedule.ladder), size, rng), rng)

    def report(self, model: SpinSystem, tally: Replicates) -> Report:
        tally = replace(tally, tally=allow_for_unseen(model, tally.tally, float(tally.sums["ess"])))
        advice = "Run for longer, or try larger populations, fewer sites or a smaller beta."
        return self.plan.qualified(bounded(tally.report(self.method, OBSERVABLES, advice), tally.tally, advice))

    def series(self, model: SpinSystem, tally: Replicates) -> Mapping[str, Any]:
        return self.plan.series(model, tally.levels, float(tally.sums["ess"]))
