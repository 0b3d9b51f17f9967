"""What every spin sampler reports."""

from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.methods.spins import fluctuations
from workers.report import Report
from workers.stats.draws import Draws
from workers.stats.estimates import estimate
from workers.stats.facts import Averaged, Bounded, ErrorFloor, StepSize
from workers.stats.tally import ChunkTally
from workers.targets.spins import Colors, SpinSystem

OBSERVABLES = ("energy", "abs_magnetization")
ESTIMATES = ("log_z", "z", *OBSERVABLES)
ROUNDING = 16 * float(np.finfo(float).eps)
"""The relative error of a sum over the sites."""


def flip_sizes(system: SpinSystem) -> Floats:
    """The most by which one flip changes each of the `OBSERVABLES`."""
    magnetization = system.colors / (system.colors - 1) / system.sites if system.sites > 1 else 0.0
    return np.array([system.largest_flip * abs(system.unit), magnetization])


def spin_report(system: SpinSystem, tally: ChunkTally, method: str, advice: str, log_z_step: float = 0.0) -> Report:
    """A cold system's samples may all agree, or nearly, because flips are rare; so the size of a flip is stated.

    `log_z_step` is the same for the log weights, where they may agree by chance.
    """
    rows, names = (*OBSERVABLES, *fluctuations.row_names(system)), ("log_z", *OBSERVABLES)
    report = tally.summary(method, rows, advice)
    if system.measured:
        found = fluctuations.measured(system, tally.means, system.beta, flip_sizes(system), report.ess or 0.0)
        measures = {name: estimate(float(value), float(error), report.degrees) for name, value, error in found}
        # They fail with the weights, as the means that they are made of do.
        facts = tuple(
            replace(fact, dependents=(*fact.dependents, *measures))
            if isinstance(fact, Averaged) and fact.dependents
            else fact
            for fact in report.facts
        )
        report = replace(report, estimates={**report.estimates, **measures}, facts=facts)
    values = np.array([report.estimates[name].value or 0.0 for name in names])
    return report.stating(
        Bounded(rows),
        StepSize(names, np.append(log_z_step, flip_sizes(system))),
        ErrorFloor(names, ROUNDING * np.abs(values)),
    )


def spin_draws(system: SpinSystem, rows: Colors, energies: Floats, log_weights: Floats) -> Draws:
    columns: dict[str, Any] = {"spins": system.as_seen(rows), "energy": system.energy(energies)}
    return Draws.first({**columns, "log_weight": log_weights})
