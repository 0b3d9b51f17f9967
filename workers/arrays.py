"""Array types. Samples run along the last axis everywhere, so that reductions read contiguous rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

FARTHEST_NORMAL = 37.0
"""Beyond this, a normal tail probability leaves float64."""


def squared_lengths(points: Floats) -> Floats:
    """Of points shaped (dimension, n)."""
    return np.einsum("in,in->n", points, points)


def log_standard_normal(points: Floats) -> Floats:
    return -0.5 * (squared_lengths(points) + len(points) * np.log(2 * np.pi))
