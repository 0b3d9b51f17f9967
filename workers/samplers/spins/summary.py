"""What every spin sampler reports."""

from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.models.spins import Colors, SpinSystem
from workers.stats.draws import Draws
from workers.stats.estimates import logs_and_errors
from workers.stats.mean import Mean
from workers.stats.tally import Tally

OBSERVABLES = ("energy", "abs_magnetization")
ESTIMATES = ("log_z", "z", *OBSERVABLES)
# By the rule of three, a state that n samples missed may hold 3 / n of the mass: two standard errors of 1.5 / n.
UNSEEN = 1.5
ROUNDING = 16 * float(np.finfo(float).eps)


def allow_for_unseen(system: SpinSystem, tally: Tally, ess: float, weights_step: bool = False) -> Tally:
    """A cold system's samples may all agree, or nearly, because excitations are rare. No error is then less
    than what one unseen flip would make; with `weights_step`, that goes for Z too. Nor is it less than rounding."""
    magnetization = system.colors / (system.colors - 1) / system.sites if system.sites > 1 else 0.0
    steps = np.zeros(tally.means.mean.shape)
    steps[0], steps[1] = system.largest_flip * abs(system.unit), magnetization
    share = UNSEEN / max(ess, 1.0)
    z = tally.z
    relative = np.maximum(ROUNDING * np.abs(logs_and_errors(z)[0]), share * weights_step)
    log_unit = np.where(tally.means.log_unit > -np.inf, tally.means.log_unit, 0.0)
    least = np.maximum(steps * share / np.exp(log_unit), ROUNDING * np.abs(tally.means.mean))
    return Tally(_at_least(z, relative * z.mean), _at_least(replace(tally.means, log_unit=log_unit), least))


def _at_least(mean: Mean, error: Floats) -> Mean:
    return replace(mean, squares=np.fmax(mean.squares, (error * mean.weight) ** 2))


def spin_draws(system: SpinSystem, rows: Colors, energies: Floats, log_weights: Floats) -> Draws:
    columns: dict[str, Any] = {"spins": system.as_seen(rows), "energy": system.energy(energies)}
    return Draws.first({**columns, "log_weight": log_weights})
