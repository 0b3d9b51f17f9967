"""Array types. Samples run along the last axis everywhere, so that reductions read contiguous rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

FARTHEST_NORMAL = 37.0
"""Beyond this, a normal tail probability leaves float64."""
