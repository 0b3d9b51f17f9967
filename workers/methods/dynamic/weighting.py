"""The two steps of dynamic weighting, on log weights of shape (n,).

A population is correctly weighted for f if E Σ w h(x) ∝ ∫ h f for every h. Population control keeps that expectation.
So does an R-type move with θ = 0; with θ = 1 it doubles it, since those that move and those that stay each carry it.
"""

import math

import numpy as np

from workers.arrays import Bools, Floats, Ints
from workers.core.records import Record
from workers.stats.weights import Weights


def r_type_move(
    log_weights: Floats, log_ratios: Floats, theta: int, ratio_bound: float, rng: np.random.Generator
) -> tuple[Bools, Floats]:
    """Which members go to their proposals, and all the new log weights. R is f(y) T(y, x) / (f(x) T(x, y)).

    With r = w R, a member goes with probability a = r / (r + θ) at weight r / a, or else stays at w / (1 − a).

    R is heavy-tailed, which biases any finite population. So a proposal is first withdrawn with probability
    1 − min(1, K R), where K is `ratio_bound`. That makes another proposal kernel, whose ratio is R clipped to
    [1 / K, K]: K = 1 is Metropolis, and K = ∞ withdraws only what lies outside the support. Withdrawn, y = x and r = w.
    """
    count, log_bound = len(log_weights), math.log(ratio_bound)
    stands = log_ratios > -log_bound - rng.standard_exponential(count)
    log_r = log_weights + np.where(stands, np.clip(log_ratios, -log_bound, log_bound), 0.0)
    if not theta:
        return stands, log_r
    log_sum = np.logaddexp(log_r, 0.0)
    goes = log_r - log_sum > -rng.standard_exponential(count)
    return goes & stands, np.where(goes, log_sum, log_weights + log_sum)


class Sizes(Record):
    """Liang's N_low, N_up, N_min and N_max."""

    low: int
    up: int
    least: int
    most: int


def control_population(weights: Weights, sizes: Sizes, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
    """Prune members under W_low = Σw / N_up and split those over W_up = Σw / N_low. Some weight must be positive.

    Gives the members that remain, in ascending order and with repeats, their log weights, and log W_low and W_up.
    The bounds are doubled or halved until the expected size suits. To redo a draw whose own size did not suit
    would favour some outcomes, and so spoil the weighting.
    """
    shares, bounds = weights.normalised, np.array([1 / sizes.up, 1 / sizes.low])

    def expected() -> Floats:
        return np.where(shares < bounds[0], shares / bounds[0], np.maximum(np.ceil(shares / bounds[1]), 1))

    while expected().sum() < sizes.least:
        bounds /= 2
    while expected().sum() > sizes.most:
        bounds *= 2
    means = expected()
    # One uniform serves all members: each keeps its own chance, and the size is within one of its expectation.
    copies = np.floor(means) + np.diff(np.floor(np.cumsum(means % 1) + rng.random()), prepend=0)
    members = np.repeat(np.arange(len(shares)), copies.astype(np.intp))
    log_bounds = np.log(bounds) + weights.log_mean + math.log(len(weights))
    return members, weights.logs[members] - np.log(means[members]), log_bounds
