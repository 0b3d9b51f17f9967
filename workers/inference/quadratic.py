"""A Laplace approximation from values alone: a quadratic that is fitted to a log likelihood by least squares."""

import numpy as np

from workers.arrays import Floats
from workers.inference.mixture import Component
from workers.inference.mixture_fit import component_with

POINTS_A_COEFFICIENT = 2
_MOST_COEFFICIENTS = 1000


def coefficients(dimension: int) -> int:
    return (dimension + 1) * (dimension + 2) // 2


def tempered_laplace(points: Floats, log_reference: Floats, log_likelihood: Floats) -> tuple[float, Component] | None:
    """The highest inverse temperature at which the fit is good to about a nat, and the normal law that it gives there.

    Points from several modes fit badly, so no mode is passed over. None if the points are too few, or show no peak.
    """
    dimension, count = points.shape
    if not coefficients(dimension) <= min(count / POINTS_A_COEFFICIENT, _MOST_COEFFICIENTS):
        return None
    frame = component_with(points.mean(axis=1), np.atleast_2d(np.cov(points)))
    white, (rows, columns) = frame.whiten(points), np.triu_indices(dimension)
    design = np.vstack([np.ones(count), white, white[rows] * white[columns]])
    values = np.column_stack([log_reference, log_likelihood - log_likelihood.max()])
    try:
        fits = np.linalg.solve(design @ design.T, design @ values)
    except np.linalg.LinAlgError:
        return None
    misfit = np.sqrt(np.square(values[:, 1] - fits[:, 1] @ design).sum() / (count - len(design)))
    inverse_temperature = 1 / max(float(misfit), 1.0)
    fit, curvature = fits @ [1.0, inverse_temperature], np.zeros((dimension, dimension))
    curvature[rows, columns] = -fit[dimension + 1 :]
    precision = curvature + curvature.T
    if not (np.isfinite(precision).all() and np.linalg.eigvalsh(precision)[0] > 0):
        return None
    covariance = np.linalg.inv(precision)
    centre = frame.place(covariance @ fit[1 : dimension + 1, None])[:, 0]
    axes = frame.place(np.eye(dimension)) - frame.centre[:, None]
    return inverse_temperature, component_with(centre, axes @ covariance @ axes.T)
