"""What a spin model's `measure` asks for: smooth functions f(⟨a⟩, ⟨b⟩) of two means, with errors by the delta method.

Each adds the rows a, b and a + b to the tally. The error of the third gives the covariance of the first two.
"""

from collections.abc import Iterator

import numpy as np

from workers.arrays import Floats
from workers.stats.error_bars import unseen_step_error
from workers.stats.estimates import values_and_errors
from workers.stats.mean import Mean
from workers.targets.spins import SpinSystem


def row_names(system: SpinSystem) -> tuple[str, ...]:
    return tuple(f"{name} {part}" for name in system.measured for part in ("a", "b", "a + b"))


def rows(system: SpinSystem, scaled_energies: Floats, magnetizations: Floats) -> list[Floats]:
    """`scaled_energies` are beta × H, less any constant."""
    bases = {"heat_capacity": scaled_energies, "susceptibility": magnetizations, "binder": magnetizations**2}
    return [row for name in system.measured for a in [bases[name]] for row in (a, a * a, a + a * a)]


def measured(
    system: SpinSystem, means: Mean, betas: Floats | float, flips: Floats, ess: float
) -> Iterator[tuple[str, Floats, Floats]]:
    """Each measure with its values and errors, from the last rows of `means`. `flips` is what one flip does to the
    energy and the magnetisation: in a cold system, an error allows for flips too rare to have been drawn."""
    count = 3 * len(system.measured)
    values, errors = (
        each[len(each) - count :].reshape(count // 3, 3, *each.shape[1:]) for each in values_and_errors(means)
    )
    for name, (a, b, _), (a_error, b_error, sum_error) in zip(system.measured, values, errors, strict=True):
        if name == "binder":
            value, along_a, along_b, step = (
                1 - b / (3 * a * a),
                2 * b / (3 * a**3),
                -1 / (3 * a * a),
                4 / 3 * flips[1] ** 2,
            )
        else:
            factor, flip = (1.0, betas * flips[0]) if name == "heat_capacity" else (betas * system.sites, flips[1])
            value, along_a, along_b = factor * np.maximum(b - a * a, 0), -2 * a * factor, factor
            step = np.abs(factor) * flip**2
        covariance = (sum_error**2 - a_error**2 - b_error**2) / 2
        variance = (along_a * a_error) ** 2 + (along_b * b_error) ** 2 + 2 * along_a * along_b * covariance
        error = np.sqrt(np.maximum(variance, 0))
        yield name, value, np.maximum(error, unseen_step_error(step, ess, error, few_differ=True))
