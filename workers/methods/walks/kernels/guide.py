"""Markovian anticipation: choose the next steps by how well they have done after the last few.

The context of a walk is its last few steps, up to a symmetry of the lattice. An edge is a context with `stride`
more steps, and leads to the next context. An edge of value v is drawn with probability v / Σv among the edges of
its context, and the weight is divided by that, so any positive values leave the estimates unbiased. They are best in
proportion to the walk's future weight. Frauenkron, Causo and Grassberger (1999).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.targets.lattices import Lattice
from workers.targets.sites import pack
from workers.targets.walks import Walks

DIRECTION_BITS = 3
MEAN_VALUE, LARGEST_VALUE = 60, 255
# The fate of a step is mostly settled this many steps later.
LOOK_AHEAD_STEPS = 25
# Once an edge has been taken this often, its own record counts as much as that of all edges into its context.
_PRIOR_WALKS = 10


class Guide(Record):
    """How strongly to favour each next `stride` steps, given the last `memory`."""

    memory: int
    stride: int
    values: Ints
    """By edge."""
    loop: int = 0
    """A context also keeps the earlier sites to which a loop of so many steps could still return. For a given
    number of contexts, that prevents the most collisions."""

    @staticmethod
    def even(walks: Walks, memory: int, stride: int = 1, loop: int = 0) -> "Guide":
        edges = len(Guide(memory, stride, np.empty(0, np.uint8), loop).graph(walks).source)
        return Guide(memory, stride, np.full(edges, MEAN_VALUE, np.uint8), loop)

    def lengths(self, steps: int) -> Ints:
        """The length of a walk after 0, 1, 2, … strides. Only the first may be short."""
        return np.concatenate([[0], np.arange(steps, 0, -self.stride)[::-1]])

    def graph(self, walks: Walks) -> "Graph":
        return _graph(walks.lattice, self.memory, self.loop, self.stride, (walks.steps - 1) % self.stride + 1)


def oriented_moves(lattice: Lattice) -> Ints:
    """[frame × 8 + direction] is the packed move that the direction makes in a walk turned by that symmetry."""
    return np.pad(pack(lattice.moves)[lattice.turned], ((0, 0), (0, 8 - len(lattice.moves)))).ravel()


@dataclass(frozen=True, eq=False)
class Graph:
    """Arrays by edge. The edges of a context are adjacent, and those of the empty context, number 0, come first."""

    source: Ints
    target: Ints
    directions: Ints
    """In the source's standard orientation, the first step in the lowest bits."""
    steps: Ints
    turn: Ints
    """The symmetry from the target's standard orientation to the source's."""


class EdgeTally:
    """The weight that has entered each edge, and the weight that its descendants had some way on."""

    def __init__(self, graph: Graph, guesses: Floats | float = 1.0) -> None:
        """`guesses`, by context and about 1, stand in for the values of edges into it until those have been taken."""
        self.target, self.guesses = graph.target, guesses
        self.entered, self.descended = np.zeros((2, len(graph.target)))

    def add(self, entered: Floats, descended: Floats, strides: float) -> None:
        """Add a run that is worth about so many independent `strides`."""
        if descended.any():
            self.entered += entered * (strides / entered.sum())
            self.descended += descended * (strides / descended.sum())

    @property
    def values(self) -> Ints:
        """The guide's values. An edge that has seldom been taken is shrunk towards all edges into the same context."""
        entered, descended = np.bincount(self.target, self.entered), np.bincount(self.target, self.descended)
        by_target = (descended + _PRIOR_WALKS) / (entered + _PRIOR_WALKS / self.guesses)
        values = (self.descended + _PRIOR_WALKS) / (self.entered + _PRIOR_WALKS / by_target[self.target])
        return np.clip(np.rint(MEAN_VALUE * values), 1, LARGEST_VALUE).astype(np.uint8)


@lru_cache(maxsize=8)
def _graph(lattice: Lattice, memory: int, loop: int, stride: int, first_stride: int) -> Graph:
    """Visit the contexts, all those of one length at a time."""
    known: dict[int, int] = {1: 0}
    waiting: dict[int, dict[int, Ints]] = {0: {0: np.zeros(0, np.int64)}}
    parts, size = [], first_stride
    while waiting:
        contexts = waiting.pop(min(waiting))
        rows, walks = _extensions(lattice, np.array(list(contexts.values())), size)
        kept = _kept_steps(lattice, walks, memory, loop)
        targets, turns = np.empty((2, len(walks)), np.int64)
        for length in np.unique(kept).tolist():
            chosen = kept == length
            tails = walks[chosen, walks.shape[1] - length :]
            _, sample, kind = np.unique(_encode(tails), return_index=True, return_inverse=True)
            codes, standard, turn = _standardised(lattice, tails[sample])
            for code, context in zip(codes, standard, strict=True):
                if code not in known:
                    known[code] = len(known)
                    waiting.setdefault(length, {})[known[code]] = context
            targets[chosen], turns[chosen] = np.array([known[code] for code in codes])[kind], turn[kind]
        sources = np.array(list(contexts))[rows]
        parts.append((sources, targets, _encode(walks[:, -size:]), np.full(len(walks), size), turns))
        size = stride
    columns = np.concatenate(parts, axis=1)
    return Graph(*columns[:, np.argsort(columns[0], kind="stable")])


def _kept_steps(lattice: Lattice, walks: Ints, memory: int, loop: int) -> Ints:
    """How many of each walk's last steps make its context."""
    back = np.abs(np.cumsum(lattice.moves[walks[:, ::-1]], axis=1))
    fewest_steps = np.maximum(back.max(axis=-1), back.sum(axis=-1) / np.abs(lattice.moves).sum(axis=1).max())
    return np.maximum((fewest_steps + np.arange(walks.shape[1]) < loop).sum(axis=1), min(memory, walks.shape[1]))


def _standardised(lattice: Lattice, tails: Ints) -> tuple[list[int], Ints, Ints]:
    """Each tail's code and directions in its standard orientation, and the symmetry that turns it back."""
    if not tails.shape[1]:
        # With no memory the orientation is lost, but the honeycomb must still alternate.
        return [1], tails, np.array([_reversal(lattice)])
    images = lattice.turned[:, tails]
    # The leading bit tells contexts of different lengths apart.
    codes = _encode(images) + (1 << DIRECTION_BITS * tails.shape[1])
    if lattice.alternates:
        # In its standard orientation, a context is left by one of the forward moves.
        codes[images[..., -1] < lattice.neighbours] = np.iinfo(np.int64).max
    best = codes.argmin(axis=0)
    return codes.min(axis=0).tolist(), images[best, np.arange(len(best))], lattice.products.argmin(axis=1)[best]


def _extensions(lattice: Lattice, contexts: Ints, size: int) -> tuple[Ints, Ints]:
    """Every way to add `size` steps to a row of `contexts`: the row, and the directions of the whole walk.

    A walk that is trapped on the way goes on by one fatal route, so that its shorter part is still drawn.
    """
    moves, rows, walks = pack(lattice.moves), np.arange(len(contexts)), contexts
    sites, alive = np.cumsum(np.pad(moves[walks], ((0, 0), (1, 0))), axis=1), np.ones(len(rows), bool)
    for step in range(size):
        exits = lattice.exits(step)
        reached = sites[:, -1:] + moves[exits]
        free = (reached[:, :, None] != sites[:, None]).all(axis=-1) & alive[:, None]
        parent, choice = np.nonzero(free | (~free.any(axis=1, keepdims=True) & (exits == exits[0])))
        rows, alive = rows[parent], free[parent, choice]
        walks = np.column_stack([walks[parent], exits[choice]])
        sites = np.column_stack([sites[parent], reached[parent, choice]])
    return rows, walks


def _encode(directions: Ints) -> Ints:
    return directions @ (1 << DIRECTION_BITS * np.arange(directions.shape[-1], dtype=np.int64))


def _reversal(lattice: Lattice) -> int:
    """The symmetry that reverses every move."""
    return int((lattice.moves[lattice.turned] == -lattice.moves).all(axis=(1, 2)).argmax())
