"""Look along each axis to the very ends of its range, for mass that never dies out.

In latent normals, a power law at an end becomes a mass density F(z) ∝ exp(−κ z² / 2). The integral diverges
if κ ≤ 0. Otherwise F(z) / (κ z) lies beyond the last z that floats can tell from the end, and no sample can see it.
"""

import math

import numpy as np

from workers.arrays import FARTHEST_NORMAL, Floats
from workers.core.records import Record
from workers.inference.mixture import log_standard_normal
from workers.methods.adaptive.proposals import Sample
from workers.targets.integrand import Integrand

_GRID = np.array([0, 2, 3, 4, 5, 5.5, 6, 6.5, 7, 7.4, 7.8, 9, 11, 14, 18, 23, 28, 32, 35, 36, FARTHEST_NORMAL])
_MOST_AXES = 24
_RESOLVED_FLOATS = 200
_LOG_DIED_OUT = -25.0
"""Under a line's highest point. Whatever rises again from so low is rounding error in the user's formula."""


class Edge(Record):
    """Mass that lies too close to an end of a range, or to a pole, for any sample to reach."""

    place: str
    log_lost: Floats
    """For each row, the log of the share of its absolute integral that is out of reach; inf if it diverges."""

    def beside(self, other: "Edge") -> "Edge":
        place = other.place if other.log_lost.max() > self.log_lost.max() else self.place
        return Edge(place, np.logaddexp(self.log_lost, other.log_lost))


def worst_edge(model: Integrand, bases: Floats, widths: Floats, rng: np.random.Generator) -> Edge:
    """From lines through typical latent points `bases`, (dimension, n), around which mass has these `widths`."""
    space = model.space
    names = [name for name, shape in space.shapes.items() for _ in range(math.prod(shape))]
    axes = [axis for axis, name in enumerate(names) if not space.measures[name].discrete]
    if len(axes) > _MOST_AXES:
        firsts = sorted({names.index(names[axis]) for axis in axes})[: _MOST_AXES // 2]
        axes = [*firsts, *rng.choice(axes[:-1], _MOST_AXES - len(firsts) - 1, replace=False).tolist(), axes[-1]]
    worst = Edge("", np.full(len(model.rows), -np.inf))
    # Corners are reached by moving all axes at once.
    for moved in [*([axis] for axis in axes), *([axes] if 1 < len(axes) < _MOST_AXES else [])]:
        lost = _log_lost(model, bases, moved, float(np.log(widths[moved] * math.sqrt(2 * math.pi)).sum()))
        place = f"an end of the range of {space.labels[moved[0]]}" if len(moved) == 1 else "a corner of the ranges"
        worst = worst.beside(Edge(place, lost))
    return worst


def _log_lost(model: Integrand, bases: Floats, moved: list[int], log_width: float) -> Floats:
    dimension, count = bases.shape
    lines = np.broadcast_to(bases[:, None, :, None], (dimension, 2, count, len(_GRID))).copy()
    lines[moved, 0, :, 1:], lines[moved, 1, :, 1:] = -_GRID[1:], _GRID[1:]
    sample = Sample(model, False, lines.reshape(dimension, -1), np.zeros(lines[0].size))
    mass = model.log_sizes(sample.points).reshape(-1, 2 * count, len(_GRID))
    x = model.space.flatten(sample.points.values)[moved].reshape(len(moved), 2 * count, -1)
    floats_left = (np.abs(x - x[..., -1:]) / np.spacing(np.abs(x))).min(axis=0)
    outward = (np.sign(lines[moved[0], ..., -1:]) * (lines[moved[0]] - lines[moved[0], ..., :1])).reshape(
        2 * count, -1
    ) > 0
    log_normal = log_standard_normal(lines[moved].reshape(len(moved), -1)).reshape(2 * count, -1)

    lost = np.full((len(mass), 2 * count), -np.inf)
    for line in range(2 * count):
        resolved = np.flatnonzero((floats_left[line] > _RESOLVED_FLOATS) & outward[line])
        if len(resolved) < 2:
            continue
        inner, outer = resolved[-2:]
        path = mass[:, line, [0, *resolved]]
        fall = mass[:, line, inner] - mass[:, line, outer]
        singular = fall < log_normal[line, inner] - log_normal[line, outer] - 0.1
        singular &= (path - np.maximum.accumulate(path, axis=1)).min(axis=1) > _LOG_DIED_OUT
        kappa = 2 * fall / (_GRID[outer] ** 2 - _GRID[inner] ** 2)
        # Near a finite end, z² / 2 grows by one for each factor e of the floats that are left.
        last = math.sqrt(_GRID[outer] ** 2 + 2 * math.log(floats_left[line, outer]))
        last = FARTHEST_NORMAL if _GRID[outer] >= 35 else last
        beyond = mass[:, line, outer] - kappa * (last**2 - _GRID[outer] ** 2) / 2 - np.log(kappa * last)
        along = np.logaddexp(mass[:, line, 0] + log_width, np.logaddexp.reduce(path[:, 1:], axis=1))
        share = beyond - along if len(moved) == 1 else np.full(len(mass), -np.inf)
        lost[:, line] = np.where(singular, np.where(kappa > 0, share, np.inf), -np.inf)
    return np.logaddexp.reduce(np.median(lost.reshape(-1, 2, count), axis=2), axis=1)
