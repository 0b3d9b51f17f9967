"""Independent scrambles of Sobol's sequence, side by side and from any index.

Each has a random linear scramble and digital shift (Matoušek 1998), so every point is uniform while every
aligned run of 2^m points stays a net. SciPy's generator has the same points, but takes linear time to skip
ahead, makes one scramble at a time, and is slow to import; only its table (Joe and Kuo 2008) is used.
"""

from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats
from workers.compiled import compiled

Words = NDArray[np.int64]

MOST_DIMENSIONS = 21_201
_DIGITS = 52
_STEP = 2.0**-_DIGITS
_ONE = np.float64(1).view(np.int64)


@cache
def _table() -> tuple[Words, Words]:
    with (files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file, np.load(file) as table:
        return table["poly"], table["vinit"]


@lru_cache(maxsize=16)
def directions(dimension: int, digits: int) -> Words:
    """The unscrambled direction numbers, (dimension, digits)."""
    polynomials, starts = _table()
    rows = [[1] * digits]
    for polynomial, start in zip(polynomials[1:dimension].tolist(), starts[1:dimension].tolist(), strict=True):
        degree = polynomial.bit_length() - 1
        lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        row = start[: min(degree, digits)]
        while len(row) < digits:
            number = row[-degree]
            for lag in lags:
                number ^= row[-lag] << lag
            row.append(number)
        rows.append(row)
    return np.array(rows) << (_DIGITS - 1 - np.arange(digits))


class Scrambles:
    """Sample s is point s // `count` of scramble s % `count`. `end` bounds s, and does not change any point.

    A net puts almost the same number of points on each side of an axis-parallel jump in every scramble, so
    scrambles can agree and all be wrong. With `bend`, each moves its points from row `first_bent` on by its own
    u → u + ε u (1 − u), which gives a jump its own place among the points in each.
    """

    def __init__(self, dimension: int, count: int, seed: int, end: int, bend: float = 0.0, first_bent: int = 0):
        rng = np.random.default_rng(seed)
        self.count = count
        self._shifts = rng.integers(1 << _DIGITS, size=(dimension, count))
        self._bends = np.tile(rng.uniform(-bend, bend, (dimension, count)), 8)
        self._bends[:first_bent] = 0
        digits = (end // count + 1).bit_length()
        plain = directions(dimension, 16 if digits <= 16 else _DIGITS)[:, :digits, None]
        self._steps = np.zeros((dimension, digits, count), np.int64)
        for digit in range(digits):
            place = _DIGITS - 1 - digit
            column = rng.integers(1 << place, size=(dimension, 1, count)) | 1 << place
            self._steps[:, digit:] ^= column * (plain[:, digit:] >> place & 1)

    def points(self, start: int, end: int) -> tuple[Floats, Floats]:
        """Samples from `start` up to `end`, (dimension, n), strictly inside the unit cube, and their weights."""
        first, last = start // self.count, -(-end // self.count)
        points = np.empty((len(self._shifts), last - first, self.count))
        weights = np.ones(points.shape[1:])
        _fill(self._shifts, self._steps, first, points)
        if self._bends.any():
            _bend(self._bends, points.reshape(len(points), -1), weights.ravel())
        wanted = slice(start - first * self.count, end - first * self.count)
        return points.reshape(len(points), -1)[:, wanted], weights.ravel()[wanted]


@compiled
def _fill(shifts: Words, steps: Words, first: int, points: Floats) -> None:
    dimension, length, count = points.shape
    for axis in range(dimension):
        state = shifts[axis].copy()
        for digit in range(steps.shape[1]):
            if (first ^ first >> 1) >> digit & 1:
                for scramble in range(count):
                    state[scramble] ^= steps[axis, digit, scramble]
        for row in range(length):
            digit = 0  # in Gray-code order, each point differs from the last by one direction number
            while (first + row) >> digit & 1:
                digit += 1
            for scramble in range(count):
                # AVX2 cannot convert 64-bit integers, but the digits are those of a float between 1 and 2.
                points[axis, row, scramble] = np.int64(state[scramble] | _ONE).view(np.float64) - (1 - _STEP / 2)
                state[scramble] ^= steps[axis, digit, scramble]


@compiled
def _bend(bends: Floats, points: Floats, weights: Floats) -> None:
    """Flat rows, with `bends` repeated to a long stretch, let the compiler use vector instructions."""
    stretch = bends.shape[1]
    for axis in range(len(points)):
        bend = bends[axis]
        for start in range(0, len(weights), stretch):
            row, weight = points[axis, start : start + stretch], weights[start : start + stretch]
            for sample in range(len(row)):
                u = row[sample]
                row[sample] = u + bend[sample] * u * (1 - u)
                weight[sample] *= 1 + bend[sample] * (1 - 2 * u)
