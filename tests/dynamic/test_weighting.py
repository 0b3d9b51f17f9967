"""Correct weighting on a finite space: E Σ w [x = state] is proportional to f(state)."""

import math

import numpy as np
import pytest

from workers.methods.dynamic.weighting import Sizes, control_population, r_type_move
from workers.stats.weights import Weights

TARGET = np.array([0.05, 0.6, 0.0, 0.25, 0.1])
SUPPORT = np.flatnonzero(TARGET)
KERNEL = np.random.default_rng(0).dirichlet(np.full(5, 3.0), size=5)


def weighted_members(shape, rng):
    states = rng.choice(SUPPORT, shape)
    return states, np.log(len(SUPPORT) * TARGET[states] * rng.exponential(size=shape))


def assert_means(totals, expected):
    errors = totals.std(axis=0) / math.sqrt(len(totals))
    assert (np.abs(totals.mean(axis=0) - expected) <= 4 * errors).all()
    assert errors.max() < 0.01


@pytest.mark.parametrize("ratio_bound", [1, 2, math.inf])
@pytest.mark.parametrize("theta", [0, 1])
def test_the_move_keeps_the_weighting_and_doubles_the_total_with_theta(theta, ratio_bound):
    rng = np.random.default_rng(1)
    x, logs = weighted_members(400_000, rng)
    y = (KERNEL.cumsum(axis=1)[x] < rng.random((len(x), 1))).sum(axis=1)
    with np.errstate(divide="ignore"):
        log_ratios = np.log(TARGET[y] * KERNEL[y, x] / (TARGET[x] * KERNEL[x, y]))
    goes, logs = r_type_move(logs, log_ratios, theta, ratio_bound, rng)
    assert 0.1 < goes.mean() < 0.9
    assert_means(np.exp(logs)[:, None] * np.eye(5)[np.where(goes, y, x)], (1 + theta) * TARGET)


@pytest.mark.parametrize(
    "sizes", [Sizes(6, 15, 6, 30), Sizes(2, 4, 4, 8), Sizes(8, 40, 2, 8)], ids=["free", "raised", "cut"]
)
def test_population_control_keeps_the_weighting_and_the_limits(sizes):
    rng, totals = np.random.default_rng(2), []
    for states, logs in zip(*weighted_members((4000, 10), rng), strict=True):
        members, new_logs, (low, up) = control_population(Weights(logs), sizes, rng)
        assert sizes.least <= len(members) <= sizes.most
        assert low - 1e-9 <= new_logs.min() <= new_logs.max() <= up + 1e-9
        # The change in each state's weight, which is far less noisy than the weight.
        totals.append(np.bincount(states[members], np.exp(new_logs), 5) - np.bincount(states, np.exp(logs), 5))
    assert_means(np.array(totals) / 10, np.zeros(5))
