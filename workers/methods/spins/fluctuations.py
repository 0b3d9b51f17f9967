"""What a spin model's `measure` asks for. Each is a function of two means, and adds their rows to the tally."""

from collections.abc import Iterator

import numpy as np

from workers.arrays import Floats
from workers.stats import pairs
from workers.stats.error_bars import unseen_step_error
from workers.stats.estimates import values_and_errors
from workers.stats.mean import Mean
from workers.targets.spins import SpinSystem


def row_names(system: SpinSystem) -> tuple[str, ...]:
    return tuple(f"{name} {part}" for name in system.measured for part in ("a", "b", "a + b"))


def rows(system: SpinSystem, scaled_energies: Floats, magnetizations: Floats) -> list[Floats]:
    """`scaled_energies` are beta × H, less any constant."""
    bases = {"heat_capacity": scaled_energies, "susceptibility": magnetizations, "binder": magnetizations**2}
    return [row for name in system.measured for row in pairs.moment_rows(bases[name])]


def measured(
    system: SpinSystem, means: Mean, betas: Floats | float, flips: Floats, ess: float
) -> Iterator[tuple[str, Floats, Floats]]:
    """Each measure with its values and errors, from the last rows of `means`. `flips` is what one flip does to the
    energy and the magnetisation: in a cold system, an error allows for flips too rare to have been drawn."""
    count = 3 * len(system.measured)
    values, errors = (
        each[len(each) - count :].reshape(count // 3, 3, *each.shape[1:]) for each in values_and_errors(means)
    )
    for name, moments, moment_errors in zip(system.measured, values, errors, strict=True):
        if name == "binder":
            a, b, _ = moments
            value, error = 1 - b / (3 * a * a), pairs.pair_error(moment_errors, 2 * b / (3 * a**3), -1 / (3 * a * a))
            step = 4 / 3 * flips[1] ** 2
        else:
            factor, flip = (1.0, betas * flips[0]) if name == "heat_capacity" else (betas * system.sites, flips[1])
            value, error = pairs.variance(moments, moment_errors)
            value, error, step = factor * value, np.abs(factor) * error, np.abs(factor) * flip**2
        yield name, value, np.maximum(error, unseen_step_error(step, ess, error, few_differ=True))
