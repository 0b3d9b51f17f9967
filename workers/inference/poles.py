"""Zoom in on a point inside the range at which the integrand is infinite, and measure how bad it is.

Near a singular set of codimension c, |f| ∝ r^−a. Within any small box around it the values then have a Pareto tail
of shape k = a / c, the integral exists if k < 1, and a box of side r holds the mass r^(c − a).
"""

import math
from dataclasses import dataclass

import numpy as np

from workers.arrays import Floats, log_standard_normal
from workers.inference.mixture import Component, Mixture
from workers.inference.tails import LogSizes, LostMass
from workers.targets.transforms import SpaceTransform

MOST_DIMENSIONS = 8
_RADII = 0.5 * 3.0 ** -np.arange(28)
_PROBE_RADIUS = 1e-5
_LOG_RESOLUTION = math.log(2e-16)
_DIVERGENT_SHAPE = 0.88
"""Above this, floats could not reach a per cent of the mass even if it were finite."""
_LOG_INFINITE = 1e4


@dataclass(frozen=True)
class Pole:
    """What floats cannot reach of a pole, and how to sample the rest."""

    lost: LostMass
    mixture: Mixture | None
    """Ever narrower latent normals around it, if it is a single point."""


def find_pole(latent: SpaceTransform, log_heights: LogSizes, start: Floats, rng: np.random.Generator) -> Pole | None:
    """The pole uphill of the latent point `start`, if there is one. `log_heights` is +inf on a pole."""

    def around(centre: Floats, radius: float, count: int) -> tuple[Floats, Floats]:
        box = centre[:, None] + rng.uniform(-radius, radius, (len(centre), count)) * (np.arange(count) > 0)
        return box, log_heights(latent.weighted(box, log_standard_normal(box))).clip(max=_LOG_INFINITE)

    dimension, centre, heights = len(start), start, []
    for radius in _RADII:
        box, logs = around(centre, radius, 64 * dimension)
        centre, row = box[:, logs.max(axis=0).argmax()], int(logs.max(axis=1).argmax())
        heights.append(logs.max())
        # A smooth summit stops rising as soon as the box is smaller than it.
        if (
            radius < 1e-3
            and heights[-1] < _LOG_INFINITE
            and not heights[-1] > heights[-7 if len(heights) > 6 else 0] + 1
        ):
            return None
    near, far = (np.sort(around(centre, r, 8192)[1][row, 1:]) for r in (_PROBE_RADIUS, 30 * _PROBE_RADIUS))
    top = near[-800:]
    shape, power = float((top - top[0]).mean()), float(near[-800] - far[-800]) / math.log(30)
    if top[0] == _LOG_INFINITE or shape > _DIVERGENT_SHAPE:
        log_lost, mixture = math.inf, None
    elif shape > 0.15 and power > 0:
        decay = power / shape - power
        log_lost = decay * _LOG_RESOLUTION
        mixture = _nested_normals(centre, decay) if power / shape > dimension - 0.5 else None
    else:
        return None
    point = latent.values(centre[:, None])[:, 0]
    place = ", ".join(f"{label} = {round(x, 9) + 0.0:.6g}" for label, x in zip(latent.space.labels, point, strict=True))
    return Pole(LostMass.at(f"the point {place}", np.where(np.arange(len(logs)) == row, log_lost, -np.inf)), mixture)


def _nested_normals(centre: Floats, decay: float) -> Mixture:
    """Down to where 1e-7 of the mass is left."""
    ratio = 1 + 4 / len(centre)
    scales = 0.3 * ratio ** -np.arange(min(16, math.ceil(16 / decay / math.log(ratio))))
    shares = scales ** (decay / 2)
    return Mixture(tuple(Component.upright(centre, np.full(len(centre), s)) for s in scales), shares / shares.sum())
