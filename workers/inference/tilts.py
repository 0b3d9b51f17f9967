"""A proposal that reweighs each coordinate alone: q(z) = Π_i φ(z_i) h_i(z_i), with h_i a step function.

Inside an event on a sum, terms are nearly independent and exponentially tilted. For skewed or discrete terms that
law is far from normal in these coordinates, but it has this form. Steps lie at the jumps of a discrete variable, or
else where they raise the likelihood of the hits most.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from workers.arrays import Floats, Ints
from workers.inference.mixture import Component, Mixture
from workers.inference.proposal import Proposal
from workers.language import Program
from workers.stats.weights import Weights
from workers.targets.space import Space

MOST_GROUPS = 250
_CELL = 0.01
_MOST_STEPS, _SMALL_STEP = 32, 5
_PENALTY = 4.0
"""The log likelihood that a step must gain."""
_BACKUP_SHARE = 0.05


class Tilts(Proposal):
    """Each q_i is even within the cells of a grid over ±`reach`. Beyond it only `backup` draws."""

    reach: int
    groups: tuple[Ints, ...]
    """Coordinates that share one law."""
    steps: tuple[tuple[Ints, Floats], ...]
    """For each group, the cells at which its steps begin, and the mass of each."""
    backup: Mixture

    @property
    def dimension(self) -> int:
        return self.backup.dimension

    @property
    def cost(self) -> float:
        return 50 + 45 * self.backup.dimension

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        points, edges = np.empty((self.backup.dimension, count)), _edges(self.reach)
        for rows, masses in zip(self.groups, self._masses, strict=True):
            points[rows] = np.interp(rng.random((len(rows), count)), np.cumsum(np.append(0, masses)), edges)
        backed = np.flatnonzero(rng.random(count) < _BACKUP_SHARE)
        points[:, backed] = self.backup.draw(len(backed), rng)
        return points

    def log_density(self, points: Floats) -> Floats:
        logs = np.where(np.abs(points).max(axis=0) < self.reach, math.log1p(-_BACKUP_SHARE), -np.inf)
        cells = _cells(points, self.reach)
        for rows, masses in zip(self.groups, self._masses, strict=True):
            logs += np.log(masses / _CELL)[cells[rows]].sum(axis=0)
        return np.logaddexp(logs, self.backup.log_density(points) + math.log(_BACKUP_SHARE))

    @cached_property
    def _masses(self) -> list[Floats]:
        normal, wide = _normal_masses(self.reach, 1.0), _normal_masses(self.reach, self.reach / 3)
        # One draw in a few has a coordinate from a wide law, which finds what the fit has not yet seen.
        tables = []
        for rows, (starts, masses) in zip(self.groups, self.steps, strict=True):
            stray = 0.15 / (len(self.groups) * len(rows))
            # A jump seldom falls on a cell's edge, and it is far safer to draw its cell too often than too seldom.
            heights = _heights(starts, masses, normal)
            table = np.max([heights, np.roll(heights, 1), np.roll(heights, -1)], axis=0) * normal
            tables.append((1 - stray) * table / table.sum() + stray * wide / wide.sum())
        return tables


def fit_tilts(space: Space, points: Floats, weights: Weights, ess: float) -> Tilts | None:
    reach, shares = math.ceil(np.abs(points).max()) + 4, weights.normalised
    if reach > 36:
        return None
    means = points @ shares
    variances = (points - means[:, None]) ** 2 @ shares
    groups: list[tuple[Ints, Ints | None]] = []
    for rows, jumps in _kindred(space, reach):
        # Coordinates are pooled as far as noise explains their differences.
        noise = np.median(variances[rows]) / ess
        usual = (means[rows] - np.median(means[rows])) ** 2 < 16 * noise
        usual &= usual.any() and means[rows[usual]].var() < 1.5 * noise
        groups += [(group, jumps) for group in (rows[usual], *rows[~usual, None]) if len(group)]
    if len(groups) > MOST_GROUPS:
        return None
    normal, cells, steps = _normal_masses(reach, 1.0), _cells(points, reach), []
    for group, jumps in groups:
        masses = np.bincount(cells[group].ravel(), np.tile(shares, len(group)), len(normal)) / len(group)
        count = max(ess, 30) * len(group)
        if jumps is None:
            steps.append(_fit_steps(masses, normal, count))
        else:
            steps.append((jumps, np.add.reduceat(masses + normal / count, jumps)))
    backup = Mixture.of(Component.upright(means, np.sqrt(np.maximum(variances, 1.0))))
    return Tilts(reach, tuple(group for group, _ in groups), tuple(steps), backup)


def _kindred(space: Space, reach: int) -> Iterator[tuple[Ints, Ints | None]]:
    """Coordinates of one variable that may share a law, with the cells at which its value jumps if those are fixed."""
    for name, measure in sorted(space.measures.items()):
        size = math.prod(measure.shape)
        rows = space.rows([name])
        if measure.discrete and not measure.joint and size <= MOST_GROUPS:
            program = Program([measure.from_normal(space.scope.graph.input(name, measure.shape))])
            if len(program.inputs) == 1:
                changes = np.diff(program({name: _edges(reach)[:-1]})[0].reshape(size, -1), prepend=np.nan) != 0
                for pattern in {row.tobytes(): row for row in changes}.values():
                    few = pattern.sum() <= _MOST_STEPS
                    yield rows[(changes == pattern).all(axis=1)], np.flatnonzero(pattern) if few else None
                continue
        yield rows, None


def _fit_steps(masses: Floats, normal: Floats, count: float) -> tuple[Ints, Floats]:
    """A few steps where the law has jumps, or else many small ones that follow a kernel estimate."""
    from scipy.ndimage import gaussian_filter1d  # slow to import, and seldom needed

    cells = np.arange(len(masses))
    spread = math.sqrt(np.cov(cells, aweights=masses, ddof=0)) + 1
    smooth = gaussian_filter1d(masses, 1.2 * spread * count**-0.2, truncate=5)
    # Beyond the last few hits the estimate knows nothing, so the tilt there is not allowed to fall.
    low, high = np.searchsorted(np.cumsum(masses), [(tail := min(3 / count, 0.05)), 1 - tail])
    for side, edge in ((slice(low), low), (slice(high, None), high)):
        if (floor := normal[side] * (smooth[edge] / normal[edge])).sum() < 5 * tail:
            smooth[side] = np.maximum(smooth[side], floor)
    smooth /= smooth.sum()
    fits, scores = [], []
    for starts, source in ((_step_starts(masses, normal, count), masses), (cells[::_SMALL_STEP], smooth)):
        fits.append((starts, np.add.reduceat(source, starts)))
        scores.append(masses @ np.log(_heights(*fits[-1], normal) + 1e-300))
    return fits[0] if scores[0] - _PENALTY * len(fits[0][0]) / count > scores[1] else fits[1]


def _heights(starts: Ints, masses: Floats, normal: Floats) -> Floats:
    return np.repeat(masses / np.add.reduceat(normal, starts), np.diff(starts, append=len(normal)))


def _step_starts(masses: Floats, normal: Floats, count: float) -> Ints:
    def fit(mass: Floats, base: Floats) -> Floats:
        return mass * np.log(np.maximum(mass, 1e-300) / base)

    def best_cut(low: int, high: int) -> tuple[float, int, int, int]:
        if high - low < 2:
            return 0.0, low, low, high
        parts = masses[low:high], normal[low:high]
        # Each side is summed from its own end, so that a far tail keeps its digits.
        left, right = fit(*(np.cumsum(x) for x in parts)), fit(*(np.cumsum(x[::-1])[::-1] for x in parts))
        gains = left[:-1] + right[1:] - right[0]
        return float(gains.max()), low + 1 + int(gains.argmax()), low, high

    pieces = [best_cut(0, len(masses))]
    while len(pieces) < _MOST_STEPS and (best := max(pieces))[0] * count > _PENALTY:
        pieces.remove(best)
        _, cut, low, high = best
        pieces += [best_cut(low, cut), best_cut(cut, high)]
    return np.sort([low for _, _, low, _ in pieces])


def _edges(reach: int) -> Floats:
    return np.linspace(-reach, reach, round(2 * reach / _CELL) + 1)


def _cells(points: Floats, reach: int) -> Ints:
    return np.clip((points + reach) / _CELL, 0, round(2 * reach / _CELL) - 1).astype(np.intp)


def _normal_masses(reach: int, spread: float) -> Floats:
    return np.abs(np.diff(ndtr(-np.abs(_edges(reach)) / spread)))
