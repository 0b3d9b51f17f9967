"""Exact autologistic posteriors by quadrature, under priors that are uniform on a box."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax

from tests.spins.exact import edges_of, strip_log_z


def job(observed, method="mcdwis", alpha=(-1, 1), beta=(0, 1), **model):
    variables = {"alpha": f"uniform{alpha}", "beta": f"uniform{beta}"}
    model = {"type": "autologistic", "observed": observed, "variables": variables, **model}
    return {"kind": "posterior", "model": model, "method": method, "stop": {"abs_error": 0.01, "seconds": 30}}


def posterior_means(observed, alpha=(-1, 1), beta=(0, 1), boundary="free", nodes=24):
    """By transfer matrix for a full free grid, and otherwise by enumeration."""
    cells = [None if cell is None else 2 * (cell > 0) - 1 for row in observed for cell in row]
    inside = [index for index, cell in enumerate(cells) if cell is not None]
    edges = edges_of({"shape": np.shape(observed), "boundary": boundary})
    edges = [(inside.index(a), inside.index(b)) for a, b, _ in edges if a in inside and b in inside]

    def sums(spins):
        return np.array([spins.sum(axis=0), sum((spins[a] * spins[b] for a, b in edges), 0 * spins[0])])

    if len(inside) == len(cells) and boundary == "free":
        signs = np.array([-1, 1])

        def log_z(point):
            return strip_log_z(*np.shape(observed), point[1] * np.outer(signs, signs), point[0] * signs)

    else:
        every = 2 * np.indices([2] * len(inside)).reshape(len(inside), -1) - 1
        levels, counts = np.unique(sums(every), axis=1, return_counts=True)

        def log_z(point):
            return logsumexp(point @ levels + np.log(counts))

    places, weights = np.polynomial.legendre.leggauss(nodes)
    points = np.array(list(itertools.product(*(np.interp(places, [-1, 1], box) for box in (alpha, beta)))))
    logs = points @ sums(np.array([cells[index] for index in inside])) - [log_z(point) for point in points]
    return dict(
        zip(("alpha", "beta"), softmax(logs + np.log(np.outer(weights, weights).ravel())) @ points, strict=True)
    )


def parse(*rows):
    return [[{"#": 1, ".": 0, " ": None}[cell] for cell in row] for row in rows]
