"""A dense grid around the origin, for walks so short that it is small."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import lean_inlined
from workers.targets.lattices import Lattice


@dataclass(frozen=True)
class Grid:
    """A cell's number has its coordinates as digits in the base `side`, counted from `origin`."""

    lattice: Lattice
    steps: int

    @property
    def side(self) -> int:
        # The margin absorbs rounding in `cell_extension`. An odd side spreads the rows over the cache.
        return 2 * self.steps + 3 + 2 * (self.steps // 100)

    @property
    def origin(self) -> int:
        return self.side**self.lattice.dimensions // 2

    @property
    def cells(self) -> int:
        return 2 * self.origin + 1

    @property
    def wrapped_cells(self) -> int:
        """A power of two modulo which no two sites of one walk, or their neighbours, share a cell."""
        return 1 << self.origin.bit_length()

    @property
    def offsets(self) -> Ints:
        """By direction."""
        return self.lattice.moves @ np.array(self.lattice.to_cells).T @ self._strides

    @property
    def shape(self) -> tuple[Any, ...]:
        """What `cell_extension` needs."""
        axes = np.array(self.lattice.to_space, float)
        skew = round(2 * axes[:, 0] @ axes[:, 1])
        return np.int32(self.origin), *np.array([self.side, 1 / self.side, skew], np.float32)

    def in_space(self, cells: Ints) -> Floats:
        coordinates = cells[..., None] // self._strides % self.side - self.side // 2
        return coordinates @ np.array(self.lattice.to_space, float).T

    @property
    def _strides(self) -> Ints:
        return self.side ** np.arange(self.lattice.dimensions)


@lean_inlined
def cell_extension(cell: Any, shape: tuple[Any, ...]) -> Any:
    """The squared distance from the origin, which float32 holds exactly on a small grid."""
    origin, side, inverse, skew = shape
    number = np.float32(np.int32(cell - origin))
    rows = np.rint(number * inverse)
    z = np.rint(rows * inverse)
    x, y = number - rows * side, rows - z * side
    return x * x + y * y + z * z + skew * x * y
