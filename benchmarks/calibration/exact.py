"""Exact answers, by routes that share no code with the samplers."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax


def grid_edges(rows, columns):
    """Of a grid with free boundaries."""
    sites = np.arange(rows * columns).reshape(rows, columns)
    across = zip(sites[:, :-1].flat, sites[:, 1:].flat, strict=True)
    return [*across, *zip(sites[:-1].flat, sites[1:].flat, strict=True)]


def spin_states(sites, values=(-1, 1)):
    return np.array(list(itertools.product(values, repeat=sites)), np.int8)


def ising(sites, edges, beta, field=0.0):
    spins = spin_states(sites)
    energy = -sum(coupling * spins[:, i] * spins[:, j] for i, j, coupling in edges) - field * spins.sum(axis=1)
    chance = softmax(-beta * energy)
    magnetization = chance @ abs(spins.mean(axis=1))
    return {"log_z": logsumexp(-beta * energy), "energy": chance @ energy, "abs_magnetization": magnetization}


def potts(rows, columns, colors, beta):
    spins = spin_states(rows * columns, range(colors))
    energy = -sum(1.0 * (spins[:, i] == spins[:, j]) for i, j in grid_edges(rows, columns))
    return {"log_z": logsumexp(-beta * energy), "energy": softmax(-beta * energy) @ energy}


def autologistic(observed, alpha_range, beta_range):
    """Posterior means under uniform priors, by enumeration and the midpoint rule."""
    observed = np.array(observed)
    spins = np.vstack([observed.ravel(), spin_states(observed.size)])
    sums = np.column_stack([spins.sum(axis=1), sum(spins[:, i] * spins[:, j] for i, j in grid_edges(*observed.shape))])
    levels, counts = np.unique(sums[1:], axis=0, return_counts=True)
    axes = [low + (high - low) * (np.arange(200) + 0.5) / 200 for low, high in (alpha_range, beta_range)]
    points = np.array(np.meshgrid(*axes)).reshape(2, -1)
    chance = softmax(sums[0] @ points - logsumexp(levels @ points + np.log(counts)[:, None], axis=0))
    return dict(zip(("alpha", "beta"), points @ chance, strict=True))


def autoregression_log_likelihood(y, memory, noise):
    """Of y = x + noise × ε, where x starts standard normal and steps to memory × x + ε."""
    return stats.multivariate_normal(cov=_state_covariance(len(y), memory) + noise**2 * np.eye(len(y))).logpdf(y)


def autoregression_last_mean(y, memory, noise):
    """Of the last x, given all of y."""
    covariance = _state_covariance(len(y), memory)
    return covariance[-1] @ np.linalg.solve(covariance + noise**2 * np.eye(len(y)), y)


def _state_covariance(length, memory):
    steps = np.arange(length)
    mixing = np.tril(memory ** np.abs(steps[:, None] - steps))
    return mixing @ mixing.T
