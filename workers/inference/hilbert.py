"""The Hilbert curve, which orders the cells of a grid so that cells close in order are close in space."""

from functools import cache

import numpy as np
from numpy.typing import NDArray


@cache
def hilbert_places(dimension: int, bits: int) -> NDArray[np.uint16]:
    """Each cell's place along the curve, for a grid of 2^`bits` cells a side and 2^16 at most, in row-major order.

    The coordinates are turned and reflected level by level, and their bits then interleaved (Skilling 2004).
    """
    axes = np.indices([1 << bits] * dimension, np.uint16).reshape(dimension, -1)
    levels = [1 << bit for bit in range(bits - 1, 0, -1)]
    for level in levels:
        for axis in axes:
            is_set = (axis & level) > 0
            exchanged = np.where(is_set, 0, (axes[0] ^ axis) & (level - 1)).astype(np.uint16)
            axes[0] ^= np.where(is_set, level - 1, exchanged).astype(np.uint16)
            axis ^= exchanged
    axes = np.bitwise_xor.accumulate(axes)
    flips = np.zeros_like(axes[0])
    for level in levels:
        flips[(axes[-1] & level) > 0] ^= level - 1
    places = np.zeros_like(flips)
    for bit in range(bits - 1, -1, -1):
        for axis in axes ^ flips:
            places = places << 1 | axis >> bit & 1
    return places
