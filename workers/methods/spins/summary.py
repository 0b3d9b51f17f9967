"""What every spin sampler reports."""

from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.report import Report
from workers.stats.diagnostics import judge
from workers.stats.draws import Draws
from workers.stats.estimates import logs_and_errors
from workers.stats.mean import Mean
from workers.stats.tally import Tally
from workers.targets.spins import Colors, SpinSystem

OBSERVABLES = ("energy", "abs_magnetization")
ESTIMATES = ("log_z", "z", *OBSERVABLES)
# By the rule of three, a state that n samples missed may hold 3 / n of the mass: two standard errors of 1.5 / n.
UNSEEN = 1.5
ENOUGH_HITS = 25
ROUNDING = 16 * float(np.finfo(float).eps)


def allow_for_unseen(system: SpinSystem, tally: Tally, ess: float, weights_step: bool = False) -> Tally:
    """A cold system's samples may all agree, or nearly, because excitations are rare. No error is then less
    than what one unseen flip would make; with `weights_step`, that goes for Z too. Nor is it less than rounding."""
    magnetization = system.colors / (system.colors - 1) / system.sites if system.sites > 1 else 0.0
    steps = np.zeros(tally.means.mean.shape)
    steps[0], steps[1] = system.largest_flip * abs(system.unit), magnetization
    share = UNSEEN / max(ess, 1.0)
    z, means = tally.z, tally.means
    relative = np.maximum(ROUNDING * np.abs(logs_and_errors(z)[0]), share * weights_step)
    means = replace(means, log_unit=np.where(means.log_unit > -np.inf, means.log_unit, 0.0))
    unseen = steps * share / np.exp(means.log_unit)
    # Where many units vary, and on a scale not far below a flip's, their own scatter is the better guide.
    few_vary = (means.influences**4).sum(axis=-1) * min(ENOUGH_HITS, means.count / 6) > 1
    least = np.maximum(unseen * (few_vary | (means.error < unseen / 100)), ROUNDING * np.abs(means.mean))
    return Tally(_at_least(z, relative * z.mean), _at_least(means, least))


def _at_least(mean: Mean, error: Floats) -> Mean:
    return replace(mean, squares=np.fmax(mean.squares, (error * mean.weight) ** 2))


def bounded(report: Report, tally: Tally, advice: str) -> Report:
    """Energy and magnetisation are bounded, so only the weights can have a heavy tail, however the few
    excitations of a cold system may look."""
    weights = judge(["z"], tally.z, advice)
    doubts = weights.doubts if [doubt.code for doubt in report.doubts] == ["heavy_tail"] else report.doubts
    return replace(report, doubts=doubts, pareto_k=weights.pareto_k)


def spin_draws(system: SpinSystem, rows: Colors, energies: Floats, log_weights: Floats) -> Draws:
    columns: dict[str, Any] = {"spins": system.as_seen(rows), "energy": system.energy(energies)}
    return Draws.first({**columns, "log_weight": log_weights})
