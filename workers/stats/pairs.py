"""Smooth functions f(⟨a⟩, ⟨b⟩) of two means, such as a variance, with errors by the delta method.

The tally gets the three rows a, b and a + b. The error of the third gives the covariance of the first two.
"""

from typing import Any

import numpy as np

from workers.arrays import Floats


def moment_rows(a: Floats) -> list[Floats]:
    """The rows for b = a². Centre a first if it is large beside its spread."""
    return [a, a * a, a + a * a]


def pair_error(errors: Floats, along_a: Any, along_b: Any) -> Floats:
    """The standard error of f, from those of the three rows and its two derivatives."""
    a, b, both = errors
    variance = (along_a * a) ** 2 + (along_b * b) ** 2 + along_a * along_b * (both**2 - a**2 - b**2)
    return np.sqrt(np.maximum(variance, 0))


def variance(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """⟨a²⟩ − ⟨a⟩² and its standard error, from the means of `moment_rows` and theirs."""
    return np.maximum(values[1] - values[0] ** 2, 0), pair_error(errors, -2 * values[0], 1.0)
