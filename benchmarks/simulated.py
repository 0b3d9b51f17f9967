"""The models that `benchmarks.simulators` hides inside functions."""

import math
import time

import numpy as np

import reweigh

TIMES = np.linspace(0, 10, 50)


@reweigh.function(cost=1e-4)
def plane(x):
    return 5 - x.sum(axis=1) / math.sqrt(10)


@reweigh.function(cost=1e-4)
def four_branch(x):
    total, gap = x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * gap**2 - np.abs(total) / math.sqrt(2), 7 / math.sqrt(2) - np.abs(gap))


@reweigh.function(size=len(TIMES), cost=1e-4)
def peak(p):
    """A spectral line on a sloping background: its height, place and width, and the background's level and slope."""
    height, place, width, level, slope = p.T[:, :, None]
    return height / (1 + ((TIMES - place) / width) ** 2) + level + slope * TIMES


@reweigh.function(vectorized=False)
def sleeper(x):
    time.sleep(0.05)
    return 3 - x.sum()
