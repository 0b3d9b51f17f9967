"""Local climbs from one point, (dimension,), in a chart's coordinates.

L-BFGS (Liu and Nocedal 1989) follows smooth valleys to full precision. Scans along each axis, at every scale at
once, cope with what stops it: kinks, jumps, boundaries and discrete variables.
"""

import math

import numpy as np

from workers.arrays import Floats
from workers.targets.objective import Terrain

_BATCH_NUMBERS = 500_000
_DIFFERENCE = 1e-6
_SCAN_ROUNDS = 100


def polish(terrain: Terrain, point: Floats, starts: Floats, nanoseconds: float, rng: np.random.Generator) -> Floats:
    """`starts` are draws from the whole range, whose coordinates the scans also try."""
    height = height_at(terrain, point)
    for _ in range(3):
        point = ascend(terrain, _scan(terrain, point, starts, nanoseconds / 12, rng), nanoseconds / 4, fewest_calls=50)
        before, height = height, height_at(terrain, point)
        if not height > before + 1e-13 * abs(height):
            break
    return point


def height_at(terrain: Terrain, point: Floats) -> float:
    return float(terrain.heights(point[:, None])[0])


def ascend(terrain: Terrain, point: Floats, nanoseconds: float, fewest_calls: int = 3) -> Floats:
    """L-BFGS on central differences. It never ends lower than it began."""
    from scipy.optimize import minimize  # slow to import, and only this kind of job needs it

    height = height_at(terrain, point)
    if not math.isfinite(height):
        return point
    # The library's tolerances and first step assume that heights vary by about 1.
    unit = min(abs(height), 1.0) or 1.0

    def depth_and_slope(here: Floats) -> tuple[float, Floats]:
        steps = _DIFFERENCE * np.maximum(np.abs(here), 1.0)
        if not math.isfinite(depth := -height_at(terrain, here) / unit):
            # Something finite but worse makes the line search step back.
            return (1 + 2 * abs(height)) / unit, np.zeros(len(here))
        below, above = _along_axes(terrain, here, here[:, None] + steps[:, None] * [-1, 1]).T
        slopes = (below - above) / (2 * steps * unit)
        return depth, np.where(np.isfinite(slopes), slopes, 0.0)

    calls = int(np.clip(nanoseconds / (2 * len(point) * terrain.cost + 2e5), fewest_calls, 3000))
    options = {"maxfun": calls, "maxiter": calls, "ftol": 0.0, "gtol": 0.0, "maxcor": 20}
    top = minimize(depth_and_slope, point, jac=True, method="L-BFGS-B", options=options).x
    return top if height_at(terrain, top) > height else point


def _scan(terrain: Terrain, point: Floats, starts: Floats, nanoseconds: float, rng: np.random.Generator) -> Floats:
    dimension, height, idle = len(point), height_at(terrain, point), 0
    trial_cost = dimension * (terrain.cost + dimension)
    tries = int(np.clip(nanoseconds / (12 * trial_cost), 12, 256))
    for _ in range(int(np.clip(nanoseconds / (tries * trial_cost + 2e5), 3, _SCAN_ROUNDS))):
        sizes = 4 * 1e-16 ** ((np.arange(tries // 3) + rng.random()) / (tries // 3))
        offsets = np.maximum(np.abs(point), 1.0)[:, None] * np.append(sizes, -sizes)
        values = np.hstack([point[:, None] + offsets, starts[:, rng.integers(starts.shape[1], size=tries)]])
        heights = _along_axes(terrain, point, values)
        best, gains = values[np.arange(dimension), heights.argmax(axis=1)], heights.max(axis=1)
        if not gains.max() > height:
            if (idle := idle + 1) == 2:
                break
            continue
        # The best one, two, three, … of the changes together; for a sum of separate terms, all of them.
        ranks = np.argsort(np.argsort(-gains))
        taken = (ranks[:, None] <= np.arange(np.count_nonzero(gains > height))).astype(bool)
        trials = np.where(taken, best[:, None], point[:, None])
        heights = terrain.heights(trials)
        point, height = trials[:, heights.argmax()], float(heights.max())
    return point


def _along_axes(terrain: Terrain, point: Floats, values: Floats) -> Floats:
    """The heights, (dimension, k), with one coordinate at a time set to each of its `values`."""
    dimension, count = values.shape
    heights = []
    for axes in np.array_split(
        np.arange(dimension), min(dimension, math.ceil(values.size * dimension / _BATCH_NUMBERS))
    ):
        trials = np.tile(point[:, None, None], (1, len(axes), count))
        trials[axes, np.arange(len(axes))] = values[axes]
        heights.append(terrain.heights(trials.reshape(dimension, -1)))
    return np.hstack(heights).reshape(dimension, count)
