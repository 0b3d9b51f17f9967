"""A dense grid around the origin, for walks so short that it is small."""

from dataclasses import dataclass

import numpy as np

from workers.arrays import Ints
from workers.targets.lattices import Lattice


@dataclass(frozen=True)
class Grid:
    """A cell's number has its coordinates as digits in the base `side`, counted from `origin`."""

    lattice: Lattice
    steps: int

    @property
    def side(self) -> int:
        # An odd side spreads the rows over the cache.
        return 2 * self.steps + 3 + 2 * (self.steps // 100)

    @property
    def origin(self) -> int:
        return self.side**self.lattice.dimensions // 2

    @property
    def wrapped_cells(self) -> int:
        """A power of two modulo which no two sites of one walk, or their neighbours, share a cell."""
        return 1 << self.origin.bit_length()

    @property
    def offsets(self) -> Ints:
        """By direction."""
        return self.lattice.moves @ np.array(self.lattice.to_cells).T @ self._strides

    @property
    def _strides(self) -> Ints:
        return self.side ** np.arange(self.lattice.dimensions)
