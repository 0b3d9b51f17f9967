"""The points of a region {g ≥ 0} that lie nearest the origin, each the centre of a part of its normal probability.

In hundreds of dimensions a centre fitted to samples is mostly noise, but a gradient is exact. From many starts,
z ← ∇g (∇g · z − g) / |∇g|² moves to the nearest point of the tangent plane (Rackwitz and Fiessler 1978).
"""

import numpy as np
from scipy.special import log_ndtr

from workers.arrays import Floats, squared_lengths
from workers.inference.mixture import UnitNormals
from workers.stats.weights import Weights
from workers.targets.target import Function

MOST_POINTS = 1000
_ROUNDS = 12
_SETTLED, _SAME = 0.1, 0.5
"""Distances in standard deviations: a last step, and between two points that count as one."""


def design_points(margin: Function, points: Floats) -> Floats:
    settled = [points[:, :0]]
    for _ in range(_ROUNDS):
        if not points.size:
            break
        moved = tangent_step(points, margin.value(points), margin.gradient(points))
        steps = np.linalg.norm(moved - points, axis=0)
        settled.append(moved[:, steps < _SETTLED])
        points = _distinct(moved[:, (steps >= _SETTLED) & (steps < 1e6)])
    return np.hstack(settled)


def tangent_step(points: Floats, margins: Floats, slopes: Floats) -> Floats:
    """For each point, the nearest to the origin at which the margin's tangent plane is zero."""
    return slopes * (((slopes * points).sum(axis=0) - margins) / squared_lengths(slopes))


def log_probabilities(points: Floats) -> Floats:
    """Of the half spaces that touch these points."""
    return log_ndtr(-np.linalg.norm(points, axis=0))


def shifted_normals(points: Floats) -> UnitNormals:
    """A unit normal at each distinct point, with a tenth of the draws shared evenly."""
    centres = _distinct(points)
    shares = Weights(log_probabilities(centres)).normalised
    kept = np.argsort(-shares)[: min(MOST_POINTS, np.count_nonzero(shares > 1e-7))]
    return UnitNormals.at(centres[:, kept], 0.9 * shares[kept] / shares[kept].sum() + 0.1 / len(kept))


def _distinct(points: Floats) -> Floats:
    """Without those that lie close to an earlier one."""
    squares = squared_lengths(points)
    close = squares[:, None] + squares - 2 * points.T @ points < _SAME**2
    return points[:, ~np.triu(close, 1).any(axis=0)]
