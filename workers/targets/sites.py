"""Lattice sites as single integers, and the set of those that a walk occupies.

A position packs three biased coordinates of 21 bits, so a move is one addition. The set is an open-addressed hash
table, whose size grows only linearly with the walk. Walks shrink from their tip, so removal just clears a slot.
"""

from typing import Any

import numpy as np

from workers.arrays import Ints
from workers.compiled import lean_inlined

_BITS = 21
_MASK, _BIAS = (1 << _BITS) - 1, 1 << (_BITS - 1)
ORIGIN = _BIAS + (_BIAS << _BITS) + (_BIAS << 2 * _BITS)
# Steps in x, y and z move about 1, 100,305 and 39,576 slots: a walk stays in the cache, and only distant sites clash.
_SCATTER, _PROBE = (1 << 2 * _BITS) + (100_305 << _BITS) + 39_576, 37
LONGEST_WALK = 1_000_000
"""Coordinates must stay below the bias."""


def pack(vectors: Ints) -> Ints:
    """Displacements (..., 3) as integers to add to a position."""
    return vectors @ (1 << _BITS * np.arange(3, dtype=np.int64))


def unpack(positions: Ints) -> Ints:
    return (positions[..., None] >> _BITS * np.arange(3) & _MASK) - _BIAS


def empty_table(steps: int) -> Ints:
    """Sparse, so that a probe rarely meets another site, but at most 32 MiB."""
    return np.zeros(1 << min(22, max(10, (16 * steps).bit_length())), np.int64)


@lean_inlined
def coordinates(position: int) -> tuple[int, int, int]:
    return (position & _MASK) - _BIAS, (position >> _BITS & _MASK) - _BIAS, (position >> 2 * _BITS) - _BIAS


@lean_inlined
def squared_length(x: float, y: float, z: float, metric: tuple[float, float]) -> float:
    return metric[0] * (x * x + y * y + z * z) - metric[1] * ((x + y + z) * (x + y + z))


@lean_inlined
def extension(position: int, metric: tuple[float, float]) -> float:
    """The squared distance from the origin."""
    x, y, z = coordinates(position)
    return squared_length(x, y, z, metric)


@lean_inlined
def site_key(position: int, side: int) -> int:
    """Never zero, and the same for all positions that are one site of the torus."""
    if side == 0:
        return position
    period = np.uint32(side)
    x, y, z = np.uint32(position & _MASK), np.uint32(position >> _BITS & _MASK), np.uint32(position >> 2 * _BITS)
    return 1 + int(np.int64(x % period) + (np.int64(y % period) << _BITS) + (np.int64(z % period) << 2 * _BITS))


@lean_inlined
def home(table: Ints, key: int) -> Any:
    """The first slot to try."""
    return (np.uint64(key) * np.uint64(_SCATTER) >> np.uint64(2 * _BITS)) & np.uint64(len(table) - 1)


@lean_inlined
def find(table: Ints, key: int) -> Any:
    """The slot that holds `key`, or else the empty one where it belongs."""
    slot = home(table, key)
    # One test that is rarely true, where two would each be hard to predict.
    while min(table[slot], table[slot] ^ key) != 0:
        slot = (slot + np.uint64(_PROBE)) & np.uint64(len(table) - 1)
    return slot
