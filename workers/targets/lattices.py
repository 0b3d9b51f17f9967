"""The lattices that walks live on.

Every lattice is embedded in Z³ so that its symmetries only permute and negate the axes: the triangular lattice is
the plane x + y + z = 0, and the honeycomb is that plane and the next. A torus takes each coordinate modulo its side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Literal

import numpy as np

from workers.arrays import Floats, Ints

LatticeName = Literal["square", "cubic", "triangular", "honeycomb", "king"]
Vectors = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False)
class Lattice:
    """The sites and steps on which a walk moves."""

    forward: Vectors
    """Half of the moves; the others are their opposites."""
    to_cells: Vectors
    """Maps Z³ to as many integer coordinates as the lattice has dimensions, of which no move changes any by two."""
    to_space: Vectors
    """Maps those to Euclidean space, where the shortest move has length 1."""
    shortest_loop: int
    growth: float
    """About the connective constant. It only steers the samplers."""
    collapse: float
    """About the `beta` at which long walks collapse. It too only steers."""
    most_bonds: Callable[[int], int]
    """The most pairs of neighbours that there can be among so many sites."""
    alternates: bool = False
    """Whether a walk makes a forward move and an opposite one by turns."""

    @property
    def dimensions(self) -> int:
        return len(self.to_cells)

    @property
    def entropic_exponent(self) -> float:
        """γ in the law of the counts, growth^N N^(γ − 1)."""
        return 43 / 32 if self.dimensions == 2 else 1.157

    @property
    def size_exponent(self) -> float:
        """ν in the law of a walk's size, N^ν."""
        return 0.75 if self.dimensions == 2 else 0.5876

    @property
    def is_bipartite(self) -> bool:
        """Whether every loop has an even length."""
        return self.shortest_loop % 2 == 0

    @property
    def neighbours(self) -> int:
        return len(self.forward) * (1 if self.alternates else 2)

    @cached_property
    def moves(self) -> Ints:
        """Shape (directions, 3)."""
        forward = np.array(self.forward, np.int64)
        return np.concatenate([forward, -forward])

    def exits(self, length: int) -> Ints:
        """The directions open to a walk that has made `length` steps."""
        return np.arange(self.neighbours) + self.neighbours * (self.alternates and length % 2)

    @cached_property
    def symmetries(self) -> Ints:
        """The rigid motions that map the moves to each other, each in a different way; the identity is first."""
        by_action: dict[bytes, Ints] = {}
        for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
            matrix = np.eye(3, dtype=np.int64)[list(order)] * signs
            images = self.moves @ matrix.T
            keeps_angles = not self.alternates or len(set(signs)) == 1
            if keeps_angles and set(map(tuple, images)) == set(map(tuple, self.moves)):
                by_action.setdefault(images.tobytes(), matrix)
        return np.array(list(by_action.values()))

    @cached_property
    def turned(self) -> Ints:
        """[g, d] is the direction that symmetry g makes of direction d."""
        images = self.moves @ self.symmetries.transpose(0, 2, 1)
        return (images[:, :, None] == self.moves).all(axis=-1).argmax(axis=-1)

    @cached_property
    def products(self) -> Ints:
        """[g, h] is the symmetry that applies h and then g."""
        return (self.turned[:, self.turned][:, :, None] == self.turned).all(axis=-1).argmax(axis=-1)

    @cached_property
    def basis(self) -> Floats:
        """Maps Z³ to Euclidean space: shape (dimensions, 3)."""
        return np.array(self.to_space, float) @ np.array(self.to_cells)

    @cached_property
    def longest_move(self) -> float:
        return float(np.linalg.norm(self.moves @ self.basis.T, axis=1).max())

    @cached_property
    def rises(self) -> Ints:
        """By direction, the layers that a step climbs. A layer is the sites that share their last coordinate."""
        return self.moves @ np.array(self.to_cells[-1], np.int64)

    @property
    def layer_height(self) -> float:
        return float(self.to_space[-1][-1])

    @cached_property
    def metric(self) -> tuple[float, float]:
        """(a, b) such that the squared length of (x, y, z) is a (x² + y² + z²) − b (x + y + z)²."""
        if self.alternates:
            return 1.5, 0.5
        return 1 / int((self.moves[0] ** 2).sum()), 0.0

    def sites(self, side: int) -> int:
        """The number of sites of a torus."""
        return side**self.dimensions * (2 if self.alternates else 1)


def _square_bonds(sites: int) -> int:
    return 2 * sites - math.ceil(2 * math.sqrt(sites))


def _cubic_bonds(sites: int) -> int:
    """Of the largest box that is nearly a cube, with the other sites as a nearly square layer on one face."""
    a = b = c = 1
    while (a + 1) * b * c <= sites:
        a, b, c = b, c, a + 1
    rest = max(0, sites - a * b * c)
    return 3 * a * b * c - a * b - b * c - a * c + rest + _square_bonds(rest)


_X, _Y, _Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_PLANE, _HEIGHT = ((1, 0), (0, 1)), math.sqrt(3) / 2

LATTICES: dict[LatticeName, Lattice] = {
    "square": Lattice(
        (_X, _Y), (_X, _Y), _PLANE, shortest_loop=4, growth=2.6381585, collapse=0.66, most_bonds=_square_bonds
    ),
    "cubic": Lattice(
        (_X, _Y, _Z),
        (_X, _Y, _Z),
        (_X, _Y, _Z),
        shortest_loop=4,
        growth=4.6840399,
        collapse=0.27,
        most_bonds=_cubic_bonds,
    ),
    "triangular": Lattice(
        ((1, 0, -1), (0, 1, -1), (1, -1, 0)),
        (_X, _Y),
        ((1, 0.5), (0, _HEIGHT)),
        shortest_loop=3,
        growth=4.1507972,
        collapse=0.4,
        most_bonds=lambda sites: math.floor(3 * sites - math.sqrt(max(0, 12 * sites - 3))),
    ),
    "honeycomb": Lattice(
        (_X, _Y, _Z),
        ((1, 0, -1), (0, 1, -1)),
        ((1, -0.5), (0, _HEIGHT)),
        shortest_loop=6,
        growth=1.8477591,
        collapse=1.0,
        most_bonds=lambda sites: math.floor(1.5 * sites - math.sqrt(1.5 * sites)),
        alternates=True,
    ),
    "king": Lattice(
        (_X, _Y, (1, 1, 0), (1, -1, 0)),
        (_X, _Y),
        _PLANE,
        shortest_loop=3,
        growth=5.8363,
        collapse=0.25,
        most_bonds=lambda sites: math.floor(4 * sites - math.sqrt(max(0, 28 * sites - 12))),
    ),
}
