"""Look along each axis to the very ends of its range, for mass that never dies out.

In latent normals, a power law at an end becomes a mass density F(z) ∝ exp(−κ z² / 2). The integral diverges
if κ ≤ 0. Otherwise F(z) / (κ z) lies beyond the last z that floats can tell from the end, and no sample can see it.
A proposal with polynomial tails would hide either. The same probe serves an integral, an evidence and a posterior mean.
"""

import math
from collections.abc import Callable

import numpy as np

from workers.arrays import FARTHEST_NORMAL, Bools, Floats, log_standard_normal
from workers.core.records import Record
from workers.language.distributions import Interval
from workers.targets.space import Points, Space
from workers.targets.transforms import Latent

LogSizes = Callable[[Points], Floats]
"""log |weight × f| for each of several functions, (rows, n), even outside float64; −inf where it is undefined."""

MOST_LOST = 0.01
"""With more than this share of an integral out of reach, it is as good as infinite."""
_GRID = np.array([0, 2, 3, 4, 5, 5.5, 6, 6.5, 7, 7.4, 7.8, 9, 11, 14, 18, 23, 28, 32, 35, 36, FARTHEST_NORMAL])
_MOST_AXES = 24
_RESOLVED_FLOATS = 200
_LOG_DIED_OUT = -25.0
"""Under a line's highest point. Whatever rises again from so low may be rounding error in the user's formula."""
_STEADY_DECAY = 0.05


class LostMass(Record):
    """Mass that lies too close to an end of a range, or to a pole, for any sample to reach."""

    places: tuple[str, ...]
    """For each row, where most of it is."""
    log_shares: Floats
    """For each row, the log of the share of its absolute integral that is out of reach; inf if it diverges."""

    @staticmethod
    def at(place: str, log_shares: Floats) -> "LostMass":
        return LostMass((place,) * len(log_shares), log_shares)

    @property
    def diverges(self) -> bool:
        return bool(self.log_shares.max() > 0)

    def beside(self, other: "LostMass") -> "LostMass":
        places = np.where(other.log_shares > self.log_shares, other.places, self.places)
        return LostMass(tuple(places.tolist()), np.logaddexp(self.log_shares, other.log_shares))


def probe_tails(
    space: Space, log_sizes: LogSizes, bases: Floats, widths: Floats, density: bool, rng: np.random.Generator
) -> LostMass | None:
    """From lines through typical latent points `bases`, (dimension, n), around which mass has these `widths`.

    With `density`, the first row was written as a logarithm, so even a very low plateau in it is real.
    """
    names, axes = space.owners, np.flatnonzero(~space.discrete | _endless(space)).tolist()
    if len(axes) > _MOST_AXES:
        firsts = sorted({names.index(names[axis]) for axis in axes})[: _MOST_AXES // 2]
        axes = [*firsts, *rng.choice(axes[:-1], _MOST_AXES - len(firsts) - 1, replace=False).tolist(), axes[-1]]
    worst, latent = None, Latent(space)
    # Corners are reached by moving all axes at once.
    for moved in [*([axis] for axis in axes), *([axes] if 1 < len(axes) < _MOST_AXES else [])]:
        improper = density and len(moved) == 1 and isinstance(space.measures[names[moved[0]]], Interval)
        log_width = float(np.log(widths[moved] * math.sqrt(2 * math.pi)).sum())
        label = space.labels[space.led[moved[0]]]
        place = f"an end of the range of {label}" if len(moved) == 1 else "a corner of the ranges"
        lost = LostMass.at(place, _log_lost(latent, log_sizes, bases, moved, log_width, improper))
        worst = worst.beside(lost) if worst else lost
    return worst


def _endless(space: Space) -> Bools:
    """The coordinates whose range has no upper end. A count with one has nothing beyond it to lose."""
    highs = {name: measure.support()[1].value for name, measure in space.measures.items() if measure.discrete}
    return np.array([highs.get(name) is not None and np.all(highs[name] == np.inf) for name in space.owners], bool)


def _log_lost(
    latent: Latent, log_sizes: LogSizes, bases: Floats, moved: list[int], log_width: float, improper: bool
) -> Floats:
    dimension, count = bases.shape
    lines = np.broadcast_to(bases[:, None, :, None], (dimension, 2, count, len(_GRID))).copy()
    lines[moved, 0, :, 1:], lines[moved, 1, :, 1:] = -_GRID[1:], _GRID[1:]
    lines = lines.reshape(dimension, 2 * count, -1)
    points = latent.weighted(lines.reshape(dimension, -1), 0.0)
    mass = log_sizes(points).reshape(-1, *lines.shape[1:])
    x = latent.space.flatten(points.values)[latent.space.led[moved]].reshape(len(moved), 2 * count, -1)
    floats_left = (np.abs(x - x[..., -1:]) / np.spacing(np.abs(x))).min(axis=0)
    outward = np.sign(lines[moved[0], :, -1:]) * (lines[moved[0]] - lines[moved[0], :, :1]) > 0
    log_normal = log_standard_normal(lines[moved].reshape(len(moved), -1)).reshape(2 * count, -1)

    lost = np.full((len(mass), 2 * count), -np.inf)
    for line in range(2 * count):
        resolved = np.flatnonzero((floats_left[line] > _RESOLVED_FLOATS) & outward[line])
        if len(resolved) < 2:
            continue
        inner, outer = resolved[-2:]
        path = mass[:, line, [0, *resolved]]
        decays = -2 * np.diff(path[:, 1:]) / np.diff(_GRID[resolved] ** 2)
        kappa = decays[:, -1]
        alive = (path - np.maximum.accumulate(path, axis=1)).min(axis=1) > _LOG_DIED_OUT
        # Rounding error is erratic, whereas an improper density follows one power law all the way out.
        alive[0] |= improper and len(resolved) > 4 and np.ptp(decays[0, -4:]) < _STEADY_DECAY and kappa[0] <= 0
        singular = path[:, -2] - path[:, -1] < log_normal[line, inner] - log_normal[line, outer] - 0.1
        # Near a finite end, z² / 2 grows by one for each factor e of the floats that are left.
        last = math.sqrt(_GRID[outer] ** 2 + 2 * math.log(floats_left[line, outer]))
        last = FARTHEST_NORMAL if _GRID[outer] >= 35 else last
        beyond = path[:, -1] - kappa * (last**2 - _GRID[outer] ** 2) / 2 - np.log(kappa * last)
        along = np.logaddexp(path[:, 0] + log_width, np.logaddexp.reduce(path[:, 1:], axis=1))
        share = beyond - along if len(moved) == 1 else np.full(len(mass), -np.inf)
        lost[:, line] = np.where(singular & alive, np.where(kappa > 0, share, np.inf), -np.inf)
    return np.logaddexp.reduce(np.median(lost.reshape(-1, 2, count), axis=2), axis=1)
