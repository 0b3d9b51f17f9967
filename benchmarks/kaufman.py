"""The exact partition function of the Ising model on a torus (Kaufman 1949)."""

import math

import numpy as np


def torus_log_z(rows: int, columns: int, beta: float) -> float:
    angles = np.pi * np.arange(1, 2 * columns) / columns
    gammas = np.arccosh(math.cosh(2 * beta) / math.tanh(2 * beta) - np.cos(angles))
    gammas = np.append(2 * beta + math.log(math.tanh(beta)), gammas)  # The first changes sign at the transition.
    terms, signs = [], []
    for half in (rows * gammas[0::2] / 2, rows * gammas[1::2] / 2):
        size = np.abs(half)
        terms += [(size + np.log1p(np.exp(-2 * size))).sum(), (size + np.log(-np.expm1(-2 * size))).sum()]
        signs += [1.0, np.sign(half).prod()]
    top = max(terms)
    log_sum = top + math.log(np.exp(np.array(terms) - top) @ signs)
    return float(log_sum + rows * columns / 2 * math.log(2 * math.sinh(2 * beta)) - math.log(2))
