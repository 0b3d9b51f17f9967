"""The points of an event that lie nearest the origin, each the centre of a region's probability.

In hundreds of dimensions a centre fitted to samples is mostly noise, but a gradient is exact. From many starts,
z ← ∇g (∇g · z − g) / |∇g|² moves to the nearest point of the margin's tangent plane (Rackwitz and Fiessler 1978).
"""

import math

import numpy as np
from scipy.special import log_ndtr

from workers.arrays import Floats
from workers.inference.mixture import Component, Mixture
from workers.methods.events.levels import Levels
from workers.methods.events.search import Find, Survey
from workers.stats.weights import Weights
from workers.targets.event import Event

MOST_POINTS = 1000
_ROUNDS = 12
_ROUND_NANOSECONDS = 5e8
_NUDGE = 1e-5


class Shifts(Mixture):
    """A mixture of unit normals, whose distances are one matrix product however many there are."""

    @staticmethod
    def at(centres: Floats, shares: Floats) -> "Shifts":
        unit = np.ones(len(centres))
        return Shifts(tuple(Component.upright(centre, unit) for centre in centres.T.copy()), shares)

    @property
    def cost(self) -> float:
        return 20 + 14 * self.dimension + len(self.components) * (12 + self.dimension / 15)

    def distances(self, points: Floats) -> Floats:
        centres = np.array([component.centre for component in self.components])
        return (centres**2).sum(axis=1)[:, None] - 2 * centres @ points + np.einsum("in,in->n", points, points)


def design_mixture(event: Event, survey: Survey, rng: np.random.Generator) -> Shifts | None:
    tops = [np.empty((event.dimension, 0))]
    for levels, find in zip(survey.levels, survey.by_levels, strict=True):
        if find and _flat_enough(event, levels, find):
            cost = (event.branches[levels.branch].cost + event.dimension) * event.dimension * len(survey.levels)
            found = rng.permutation(np.hstack([survey.wide_hits, find.points[:, :200]]), axis=1)
            starts = np.hstack([find.points[:, :4], _axis_hits(event, levels, find.points), found])
            most = int(np.clip(_ROUND_NANOSECONDS / cost, 4, 2 * MOST_POINTS / len(survey.levels)))
            tops.append(_descend(event, levels, starts, most))
    centres = _distinct(np.hstack(tops))
    if not centres.size:
        return None
    shares = Weights(log_ndtr(-np.linalg.norm(centres, axis=0))).normalised
    kept = np.argsort(-shares)[: min(MOST_POINTS, np.count_nonzero(shares > 1e-7))]
    shares = 0.9 * shares[kept] / shares[kept].sum() + 0.1 / len(kept)
    return Shifts.at(centres[:, kept], shares)


def _flat_enough(event: Event, levels: Levels, find: Find) -> bool:
    """Whether tangent planes, one or many, could account for the probability found. A quick test of a few starts."""
    tops = _descend(event, levels, find.points, 4)
    excess = log_ndtr(-np.linalg.norm(tops, axis=0)).max(initial=-np.inf) - find.log_probability
    return bool(-math.log(10 * event.dimension) < excess < 3)


def _axis_hits(event: Event, levels: Levels, found: Floats) -> Floats:
    """Points where one variable alone causes the event, as is usual with maxima and heavy tails."""
    reach = 1.3 * float(np.median(np.abs(found).max(axis=0))) + 0.5
    axes = np.hstack([reach * np.eye(event.dimension), -reach * np.eye(event.dimension)])
    return axes[:, (event.margins(levels.branch, axes, strict=False)[1] >= 0).all(axis=0)]


def _descend(event: Event, levels: Levels, starts: Floats, most: int) -> Floats:
    def margin(points: Floats) -> Floats:
        return (event.margins(levels.branch, points, strict=False)[1] / levels.scales[:, None]).min(axis=0)

    nudges = _NUDGE * np.eye(event.dimension)
    batch = max(1, 200_000 // nudges.size)
    points, settled = starts[:, :most], [starts[:, :0]]
    for _ in range(_ROUNDS):
        if not points.size:
            break
        parts = np.array_split(points, math.ceil(points.shape[1] / batch), axis=1)
        nudged = [margin((part[:, :, None] + nudges[:, None]).reshape(len(part), -1)) for part in parts]
        margins = margin(points)
        slopes = (np.hstack(nudged).reshape(-1, len(points)).T - margins) / _NUDGE
        moved = slopes * (((slopes * points).sum(axis=0) - margins) / (slopes**2).sum(axis=0))
        strides = np.linalg.norm(moved - points, axis=0)
        settled.append(moved[:, strides < 0.1])
        points = _distinct(moved[:, (strides >= 0.1) & (strides < 1e6)])
    return np.hstack(settled)


def _distinct(points: Floats) -> Floats:
    """Without those that lie close to an earlier one."""
    squares = np.einsum("in,in->n", points, points)
    close = squares[:, None] + squares - 2 * points.T @ points < 0.5**2
    return points[:, ~np.triu(close, 1).any(axis=0)]
