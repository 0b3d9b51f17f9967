"""Climb to local maxima of a density, to find mass that tempering passed by.

A narrow peak can hold most of the mass and yet attract no particle, since it wins only at the last rungs. Its
basin is far wider than the peak, so climbing finds it; Laplace's approximation then gives its shape.
"""

import math

import numpy as np

from workers.arrays import Floats
from workers.errors import SamplingError
from workers.inference.mixture import Component, Mixture
from workers.inference.mixture_fit import component_with
from workers.targets.density import Surface

ROUNDS, ROUNDS_A_DIMENSION, MOST_ROUNDS = 20, 4, 120
MOST_PEAKS = 24
BRANCH_STARTS = 4
FULL_CURVATURE_DIMENSIONS = 40
_STRIDES = 2.0 ** np.arange(2, -8, -1)
SURPRISE = 3.0
"""A peak is unaccounted for when its importance weight is this many nats above the mean."""
NEGLIGIBLE = 12.0
"""Nats under log Z from which a peak's mass is of no account."""


def missed_peaks(surface: Surface, starts: Floats, known: Mixture, log_z: float) -> Mixture | None:
    """Components for the peaks above `starts` that `known`, which holds the mass exp(`log_z`), does not explain."""
    frame = known.components[int(np.argmax(known.shares))]
    landscape = _Landscape(surface, frame)
    try:
        starts = frame.whiten(starts)
        starts = np.concatenate(
            [starts, *(_branch_tops(branch, frame, starts) for branch in surface.branches())], axis=1
        )
        tops, heights, roots = landscape.climb(starts)
        log_masses = heights + frame.log_volume + np.linalg.slogdet(roots * math.sqrt(2 * math.pi))[1]
        points = frame.place(tops)
        explained = known.log_density(points) + log_z
        peaks = []
        for index in np.argsort(-log_masses):
            if log_masses[index] > log_z - NEGLIGIBLE and heights[index] > explained[index] + SURPRISE:
                peaks.append(landscape.shape(tops[:, index], roots[index]))
                peak = Mixture((peaks[-1],), np.ones(1)).log_density(points)
                explained = np.logaddexp(explained, peak - peak[index] + heights[index])
            if len(peaks) == MOST_PEAKS:
                break
    except SamplingError:
        return None  # A climb may stray where no sample would ever go; that is no fault of the job.
    return Mixture(tuple(peaks), np.full(len(peaks), 1 / len(peaks))) if peaks else None


def _branch_tops(branch: Surface, frame: Component, starts: Floats) -> Floats:
    try:
        return _Landscape(branch, frame).climb(starts[:, :BRANCH_STARTS].copy())[0]
    except SamplingError:
        return starts[:, :0]


class _Landscape:
    """The log target in the coordinates that make `frame` round."""

    def __init__(self, surface: Surface, frame: Component) -> None:
        self.surface, self.frame = surface, frame

    def height(self, points: Floats) -> Floats:
        flat = self.frame.place(points.reshape(len(points), -1))
        return self.surface.evaluate(flat).log_target().reshape(points.shape[1:])

    def climb(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Climb from all points (dimension, n) at once. Gives tops, heights, and a root of each one's covariance.

        Each round measures slope and curvature along the root's columns, scales them to unit curvature, and takes a
        Newton step. BFGS then turns the columns, so that a thin, slanting ridge can be followed.
        """
        dimension, count = points.shape
        heights, roots = self.height(points), np.tile(np.eye(dimension), (count, 1, 1))
        # The last step and the slopes before it, both in the coordinates of the root.
        steps, earlier, stalls = np.zeros((count, dimension)), np.zeros((count, dimension)), np.zeros(count)
        active = np.flatnonzero(heights > -np.inf)
        for _ in range(min(ROUNDS + ROUNDS_A_DIMENSION * dimension, MOST_ROUNDS)):
            if not len(active):
                break
            here, root = points[:, active], roots[active]
            above, below = (self.height(here[..., None] + side * root.swapaxes(0, 1)) for side in (0.3, -0.3))
            curvatures = np.abs(above + below - 2 * heights[active, None]) / 0.3**2
            measured = np.isfinite(curvatures) & (curvatures > 0)
            scales = np.where(measured, np.minimum(curvatures**-0.5, 10), 0.5)
            slopes = np.where(measured, (above - below) / 0.6 * scales, 0.0)
            step = np.where(measured.all(axis=1, keepdims=True), steps[active] / scales, 0.0)
            root, slopes = _turned(root * scales[:, None], slopes, step, earlier[active] * scales - slopes)
            trials = here[:, None] + _STRIDES[:, None] * np.einsum("nij,nj->in", root, slopes)[:, None]
            trial_heights = self.height(trials)
            best, each = trial_heights.argmax(axis=0), np.arange(len(active))
            gains = trial_heights[best, each] - heights[active]
            better = gains > 0
            points[:, active[better]] = trials[:, best, each][:, better]
            heights[active[better]] += gains[better]
            roots[active], earlier[active], steps[active] = root, slopes, (_STRIDES[best] * better)[:, None] * slopes
            # Along a ridge that is not yet known, gains are small for some rounds before they grow.
            moving = (gains > 0.02) | ((scales < 0.6) & measured).any(axis=1)
            stalls[active] = np.where(moving, 0, stalls[active] + np.where(gains > 1e-5, 1, 2))
            active = active[stalls[active] < 4]
        return points, heights, roots

    def shape(self, top: Floats, root: Floats) -> Component:
        """The normal law with the log target's curvature at `top`."""
        if len(top) <= FULL_CURVATURE_DIMENSIONS:
            first, second = 0.3 * root[:, :, None], 0.3 * root[:, None, :]
            corners = (
                a * b * self.height(top[:, None, None] + a * first + b * second) for a in (1, -1) for b in (1, -1)
            )
            curvature = -sum(corners) / 0.6**2
            if np.isfinite(curvature).all():
                strengths, directions = np.linalg.eigh(curvature)
                if strengths.min() > 1e-9:
                    root = root @ directions / np.sqrt(strengths)
        root = self.frame.place(root) - self.frame.centre[:, None]
        return component_with(self.frame.place(top[:, None])[:, 0], root @ root.T)


def _turned(roots: Floats, slopes: Floats, steps: Floats, falls: Floats) -> tuple[Floats, Floats]:
    """The BFGS update in factored form, where `steps` made the slopes fall. All are indexed by climber first."""
    products, lengths = (steps * falls).sum(axis=1, keepdims=True), (steps * steps).sum(axis=1, keepdims=True)
    concave = products > 1e-4 * np.sqrt(lengths * (falls * falls).sum(axis=1, keepdims=True))
    turns = np.nan_to_num(np.where(concave, falls / products - steps / np.sqrt(products * lengths), 0.0))
    roots = roots - np.einsum("nij,nj->ni", roots, steps)[:, :, None] * turns[:, None]
    return roots, slopes - turns * (steps * slopes).sum(axis=1, keepdims=True)
