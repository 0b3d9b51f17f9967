"""A walk as a balanced tree of its parts, in which a pivot takes about log N time (after Clisby 2010).

A leaf is one site: a symmetry that turns the frame for the rest of the walk, and then a step. A node holds the end
point, bounding box and overall turn of its part, in that part's own frame. So a pivot changes a single leaf, and
two parts can meet only where their boxes do. Leaf 0 is the origin, and its step is no part of the walk.

The tree is a heap of `sites` leaves, where node n has the children 2n and 2n + 1. Only inner nodes have rows of
their own. Spare rows follow them, and then one row for each kind of leaf.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import inner, lean_inlined
from workers.targets.lattices import Lattice
from workers.targets.sites import squared_length
from workers.targets.walks import GYRATION, Walks

# A vector is stored as (x, −x, y, −y, z, −z), which a symmetry only permutes. A box is the maximum of its sites.
BOX, END, TURN, LEFT, RIGHT, SITES = 0, 6, 12, 13, 14, 15
SQUARES = 6
"""A row of moments is the sum of the sites, and then that of their squared lengths."""
SPARE_ROWS = 64
COLLISION = -1
Rows = NDArray[Any]
Frame = tuple[Any, Any, Any, Any]
"""Where a part is set: a turn, and a shift in x, y and z."""


class Tree(NamedTuple):
    """One walk, with the lattice's symmetries and the scratch space that its kernels need."""

    nodes: Rows
    moments: Floats
    """By node; empty unless the radius of gyration is wanted."""
    turns: Ints
    """By leaf, in the order of the heap, its kind. This is the whole state of the walk."""
    first_leaf: int
    kinds: int
    is_flat: bool
    """Whether z is always 0, so that boxes can leave it out."""
    axes: Rows
    """[g, k] is where a stored vector holds coordinate k of its image under symmetry g."""
    products: Rows
    metric: tuple[float, float]
    touching: float
    """The squared length of the longest move, or 0 if contacts are not counted."""
    pairs: Rows
    """The stack of `meet`."""


@cache
def leaf_rows(lattice: Lattice) -> Ints:
    """Every symmetry with every kind of step that no symmetry relates. Only the king's lattice has two kinds."""
    kinds = np.unique(lattice.turned.min(axis=0))
    rows = []
    for turn, images in enumerate(lattice.turned):
        for step in lattice.moves[images[kinds]]:
            reverses = len(kinds) == 1 and (step == -lattice.moves[0]).all()
            if not reverses and not (lattice.alternates and images[0] < lattice.neighbours):
                both_ways = np.column_stack([step, -step]).ravel()
                rows.append([*both_ways, *both_ways, turn, 0, 0, 1])
    return np.array(rows, np.int32)


def new_tree(walks: Walks, turns: Ints) -> Tree:
    """A tree that has yet to be built from its `turns`."""
    lattice, leaves = walks.lattice, leaf_rows(walks.lattice)
    rows = len(turns) + SPARE_ROWS + len(leaves)
    axes = 2 * np.abs(lattice.symmetries).argmax(axis=-1) + (lattice.symmetries.sum(axis=-1) < 0)
    # Each row then fills one line of the cache.
    storage = np.zeros(16 * (rows + 1), np.int32)
    nodes = storage[-storage.ctypes.data % 64 // 4 :][: 16 * rows].reshape(rows, 16)
    nodes[-len(leaves) :] = leaves
    moments = np.empty((rows if GYRATION in walks.observables else 0, 7))
    if len(moments):
        squares = ((leaves[:, END : END + 6 : 2] @ lattice.basis.T) ** 2).sum(axis=1).round()
        moments[-len(leaves) :] = np.column_stack([leaves[:, END : END + 6], squares])
    return Tree(
        _rows(nodes),
        moments,
        turns,
        leaf_of_first_site(len(turns)),
        len(leaves),
        not lattice.moves[:, 2].any(),
        _rows(np.pad(axes, ((0, 0), (0, 1))).astype(np.uint8, order="C")),
        _rows(np.pad(lattice.products, ((0, 0), (0, 64 - len(axes)))).astype(np.uint8, order="C")),
        lattice.metric,
        float(((lattice.moves @ lattice.basis.T) ** 2).sum(axis=1).max().round()) * walks.counts_contacts,
        _rows(np.empty((4 * SPARE_ROWS, 10), np.int64)),
    )


def _rows(table: Ints) -> Rows:
    """As records of one `row`, whose length kernels then know when they are compiled."""
    return table.view([("row", table.dtype, table.shape[1:])])[:, 0]


def leaf_of_first_site(sites: int) -> int:
    return 1 << (sites - 1).bit_length()


def part_sites(sites: int, node: int) -> int:
    """How many of a tree's `sites` lie under `node`."""
    places = leaf_of_first_site(sites) >> node.bit_length() - 1
    deepest = min(max(2 * sites - node * places, 0), places)
    return deepest + (places - deepest) // 2


@lean_inlined
def leaf_of(tree: Tree, site: int) -> int:
    """The deepest row of the heap holds the first sites."""
    sites, deepest = len(tree.turns), tree.first_leaf
    return deepest + site if deepest + site < 2 * sites else deepest + site - sites


@lean_inlined
def row_of(tree: Tree, node: int) -> int:
    sites = len(tree.turns)
    return node if node < sites else sites + SPARE_ROWS + tree.turns[np.uint64(node - sites)]


@lean_inlined
def join(tree: Tree, node: int, left: int, right: int) -> None:
    """Make `node` the part `left` followed by the part `right`."""
    whole, first, second = (
        tree.nodes[np.uint64(node)]["row"],
        tree.nodes[np.uint64(left)]["row"],
        tree.nodes[np.uint64(right)]["row"],
    )
    turn = np.uint32(first[TURN])
    for axis in range(3):
        if axis == 2 and tree.is_flat:
            break
        up, shift = np.uint64(tree.axes[turn]["row"][axis]), first[END + 2 * axis]
        whole[BOX + 2 * axis] = max(first[BOX + 2 * axis], second[up] + shift)
        whole[BOX + 2 * axis + 1] = max(first[BOX + 2 * axis + 1], second[up ^ np.uint64(1)] - shift)
        end = shift + second[np.uint64(END) + up]
        whole[END + 2 * axis], whole[END + 2 * axis + 1] = end, -end
    whole[TURN] = tree.products[turn]["row"][np.uint32(second[TURN])]
    whole[LEFT], whole[RIGHT], whole[SITES] = left, right, first[SITES] + second[SITES]


@inner
def refresh(tree: Tree, node: int, top: int) -> None:
    """Recompute `node` from its children, and then its ancestors up to `top`."""
    while node >= top:
        join(tree, node, row_of(tree, 2 * node), row_of(tree, 2 * node + 1))
        if len(tree.moments):
            _join_moments(tree, node)
        node >>= 1


@lean_inlined
def _join_moments(tree: Tree, node: int) -> None:
    earlier, later = tree.nodes[node]["row"][LEFT], tree.nodes[node]["row"][RIGHT]
    whole, first, second = tree.moments[node], tree.moments[earlier], tree.moments[later]
    left, sites = tree.nodes[earlier]["row"], tree.nodes[later]["row"][SITES]
    along = shift_total = moved_total = 0.0
    for axis in range(3):
        shift, moved = float(left[END + 2 * axis]), second[tree.axes[left[TURN]]["row"][axis]]
        whole[2 * axis] = first[2 * axis] + moved + sites * shift
        whole[2 * axis + 1] = -whole[2 * axis]
        along += shift * (2 * moved + sites * shift)
        shift_total, moved_total = shift_total + shift, moved_total + moved
    gain = tree.metric[0] * along - tree.metric[1] * shift_total * (2 * moved_total + sites * shift_total)
    whole[SQUARES] = first[SQUARES] + second[SQUARES] + gain


@lean_inlined
def frame_after(tree: Tree, node: int) -> Frame:
    """The turn and the shift that the part `node` gives to what follows it."""
    row = tree.nodes[np.uint64(node)]["row"]
    return np.int64(row[TURN]), np.int64(row[END]), np.int64(row[END + 2]), np.int64(row[END + 4])


@lean_inlined
def frame_beyond(tree: Tree, frame: Frame, node: int) -> Frame:
    """The frame that follows the part `node`, where that is set in `frame`."""
    turn, row = np.uint64(frame[0]), tree.nodes[np.uint64(node)]["row"]
    axes = tree.axes[turn]["row"]
    return (
        np.int64(tree.products[turn]["row"][np.uint32(row[TURN])]),
        frame[1] + row[END + axes[0]],
        frame[2] + row[END + axes[1]],
        frame[3] + row[END + axes[2]],
    )


@lean_inlined
def _gap(tree: Tree, a: int, a_frame: Frame, b: int, b_frame: Frame) -> int:
    """The greatest distance between the boxes of two parts along an axis; at most 0 where they overlap."""
    a_box, b_box = tree.nodes[np.uint64(a)]["row"], tree.nodes[np.uint64(b)]["row"]
    a_axes, b_axes = tree.axes[np.uint64(a_frame[0])]["row"], tree.axes[np.uint64(b_frame[0])]["row"]
    shifts = (b_frame[1] - a_frame[1], b_frame[2] - a_frame[2], b_frame[3] - a_frame[3])
    gap, flip = -(1 << 30), np.uint8(1)
    for axis in range(3):
        if axis == 2 and tree.is_flat:
            break
        a_up, b_up = a_axes[axis], b_axes[axis]
        gap = max(
            gap, shifts[axis] - a_box[a_up] - b_box[b_up ^ flip], -shifts[axis] - a_box[a_up ^ flip] - b_box[b_up]
        )
    return gap


@lean_inlined
def meet(tree: Tree, a: int, b: int, b_frame: Frame) -> int:
    """The pairs of neighbours between part `a` and the later part `b`, if they are counted, or `COLLISION`.

    The halves that are nearer along the walk are searched first, since they are the likelier to collide.
    """
    a_frame, reach = (0, 0, 0, 0), 1 if tree.touching else 0
    waiting = neighbours = 0
    while True:
        gap = _gap(tree, a, a_frame, b, b_frame)
        if gap <= reach:
            a_row, b_row = tree.nodes[np.uint64(a)]["row"], tree.nodes[np.uint64(b)]["row"]
            if a_row[SITES] > b_row[SITES]:
                _push(tree, waiting, a_row[LEFT], a_frame, b, b_frame)
                a, a_frame, waiting = a_row[RIGHT], frame_beyond(tree, a_frame, a_row[LEFT]), waiting + 1
                continue
            if b_row[SITES] > 1:
                _push(tree, waiting, a, a_frame, b_row[RIGHT], frame_beyond(tree, b_frame, b_row[LEFT]))
                b, waiting = b_row[LEFT], waiting + 1
                continue
            if gap <= 0:
                return COLLISION
            here, there = frame_beyond(tree, a_frame, a), frame_beyond(tree, b_frame, b)
            distance = squared_length(there[1] - here[1], there[2] - here[2], there[3] - here[3], tree.metric)
            neighbours += distance <= tree.touching
        if waiting == 0:
            return neighbours
        waiting -= 1
        pair = tree.pairs[np.uint64(waiting)]["row"]
        a, a_frame = pair[0], (pair[1], pair[2], pair[3], pair[4])
        b, b_frame = pair[5], (pair[6], pair[7], pair[8], pair[9])


@lean_inlined
def _push(tree: Tree, row: int, a: int, a_frame: Frame, b: int, b_frame: Frame) -> None:
    pair = tree.pairs[np.uint64(row)]["row"]
    pair[0], pair[5] = a, b
    pair[1], pair[2], pair[3], pair[4] = a_frame
    pair[6], pair[7], pair[8], pair[9] = b_frame


@inner
def neighbours_across(tree: Tree, leaf: int, turn: int, top: int) -> int:
    """Within the part `top`, what `meet` finds between the sites before `leaf` and the rest, if it had `turn`.

    Both sides are gathered outwards from the leaf, so most collisions show after a few sites.
    """
    before, after = 0, len(tree.turns) + SPARE_ROWS + turn
    node, spare, total = leaf, len(tree.turns), 0
    while node > top:
        sibling = row_of(tree, node ^ 1)
        if node & 1:
            if before:
                join(tree, spare, sibling, before)
            before = spare if before else sibling
            a, b, frame = sibling, after, frame_after(tree, before)
        else:
            a, b, frame = before, sibling, frame_beyond(tree, frame_after(tree, before or after), after)
            join(tree, spare, after, sibling)
            after = spare
        if a:
            found = meet(tree, a, b, frame)
            if found == COLLISION:
                return COLLISION
            total += found
        node, spare = node >> 1, spare + 1
    return total
