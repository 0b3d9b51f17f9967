"""Exact answers for linear normal state-space models, and jobs that describe them."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

SERIES = [0.4, 1.1, -0.2, 1.9, 2.3, 0.7]


def kalman(series, move, move_cov, noise_cov, first_cov, pushes=None):
    """The log likelihood and the filtered means by step, for a state that starts around 0 and is observed directly."""
    move, move_cov, noise_cov, cov = map(np.atleast_2d, (move, move_cov, noise_cov, first_cov))
    mean, logs, means = np.zeros(len(move)), [], []
    for t, row in enumerate(np.array(series, float).reshape(len(series), -1)):
        if t:
            mean, cov = move @ mean + (0 if pushes is None else pushes[t]), move @ cov @ move.T + move_cov
        seen = ~np.isnan(row)
        logs.append(0.0)
        if seen.any():
            spread = (cov + noise_cov)[np.ix_(seen, seen)]
            logs[-1] = multivariate_normal.logpdf(row[seen], mean[seen], spread)
            gain = cov[:, seen] @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row[seen] - mean[seen]), cov - gain @ cov[seen]
        means.append(mean)
    return np.cumsum(logs), np.array(means)


def autoregression(series=SERIES, **fields):
    return {
        "kind": "filter",
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "normal(0.7 * prev(x), 1)"},
        "observe": {"y": "normal(x, 1)"},
        "data": {"y": series},
        "stop": {"rel_error": 0.01, "seconds": 20},
        **fields,
    }


def exact_autoregression(series=SERIES):
    logs, means = kalman(series, 0.7, 1, 1, 1)
    return logs, means[:, 0]


def smoothed(series, move, move_cov, noise_cov, first_cov):
    """The means by step given all the data, from the joint normal law of all states."""
    move, move_cov, noise_cov, first_cov = map(np.atleast_2d, (move, move_cov, noise_cov, first_cov))
    data, steps = np.array(series, float).ravel(), len(series)
    spread = np.linalg.inv(np.eye(len(data)) - np.kron(np.eye(steps, k=-1), move))
    cov = spread @ block_diag(first_cov, *[move_cov] * (steps - 1)) @ spread.T
    seen, observed = ~np.isnan(data), cov + np.kron(np.eye(steps), noise_cov)
    return (cov[:, seen] @ np.linalg.solve(observed[np.ix_(seen, seen)], data[seen])).reshape(steps, -1)
