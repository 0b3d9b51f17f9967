"""Minimax polynomials and rational functions, by Remez's exchange algorithm on a grid, in mpmath."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

import mpmath as mp

GRID_POINTS = 600
EXCHANGES = 25


@dataclass(frozen=True)
class Problem:
    """Approximate `function` on [low, high] by a ratio of polynomials of the given degrees.

    The error is relative to `scale`, or else to the function itself. With `pole`, the place of a singularity below
    `low`, the grid is crowded towards it. An infinite `high` needs a pole.
    """

    description: str
    function: Callable
    low: float
    high: float
    degree: int
    denominator_degree: int = 0
    scale: Callable | None = None
    pole: float | None = None

    def grid(self):
        """Chebyshev points, which avoid the ends: many of the functions are 0/0 there."""
        shares = [mp.sin(mp.pi * (k + 0.5) / (2 * GRID_POINTS)) ** 2 for k in range(GRID_POINTS)]
        low, high = mp.mpf(self.low), mp.mpf(self.high)
        if self.pole is None:
            return [low + (high - low) * share for share in shares]
        if mp.isinf(high):
            return [self.pole + (low - self.pole) / (1 - share) for share in shares]
        return [self.pole + (low - self.pole) * ((high - self.pole) / (low - self.pole)) ** share for share in shares]


def solve(problem):
    """The numerator's and the denominator's coefficients, lowest power first, and the largest error."""
    grid = problem.grid()
    values = [problem.function(x) for x in grid]
    scales = [abs(value) for value in values] if problem.scale is None else [problem.scale(x) for x in grid]
    count = problem.degree + problem.denominator_degree + 2
    reference = [round(k * (GRID_POINTS - 1) / (count - 1)) for k in range(count)]
    denominator = [mp.mpf(1)]
    for _ in range(EXCHANGES):
        for _ in range(3 if problem.denominator_degree else 1):
            points = [(grid[k], values[k], scales[k]) for k in reference]
            numerator, denominator, level = _level(problem, points, denominator)
        errors = [
            (_horner(numerator, x) / _horner(denominator, x) - value) / scale
            for x, value, scale in zip(grid, values, scales, strict=True)
        ]
        worst = max(map(abs, errors))
        if worst < 1.05 * abs(level):
            return numerator, denominator, worst
        reference = _alternating_peaks(errors, count)
    raise ArithmeticError(f"the fit of {problem.description} did not converge")


def _level(problem, points, previous_denominator):
    """The fit whose errors at `points` are equal in size and alternate in sign, linearised about the previous fit."""
    rows = [
        [x**power for power in range(problem.degree + 1)]
        + [-value * x**power for power in range(1, problem.denominator_degree + 1)]
        + [(-1) ** k * scale * _horner(previous_denominator, x)]
        for k, (x, value, scale) in enumerate(points)
    ]
    *unknowns, level = mp.lu_solve(mp.matrix(rows), mp.matrix([value for _, value, _ in points]))
    return unknowns[: problem.degree + 1], [mp.mpf(1), *unknowns[problem.degree + 1 :]], level


def _alternating_peaks(errors, count):
    runs = groupby(range(len(errors)), key=lambda k: errors[k] > 0)
    peaks = [max(run, key=lambda k: abs(errors[k])) for _, run in runs]
    while len(peaks) > count:
        peaks.pop(0 if abs(errors[peaks[0]]) < abs(errors[peaks[-1]]) else -1)
    return peaks


def _horner(coefficients, x):
    total = mp.mpf(0)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
