"""The pivot move (Madras and Sokal 1988), and a first walk that is nearly in equilibrium.

A move gives a random site a random new leaf, which turns the rest of the walk about the site before. It is refused
if the walk would collide, and else accepted with probability min(1, exp(beta × the contacts gained)).
"""

import math

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import inner, lean, lean_inlined, random_unit
from workers.methods.walks.kernels.tree import (
    COLLISION,
    END,
    LEFT,
    RIGHT,
    SITES,
    SQUARES,
    Tree,
    frame_after,
    frame_beyond,
    leaf_of,
    neighbours_across,
    refresh,
    row_of,
)
from workers.targets.sites import squared_length
from workers.targets.walks import OBSERVABLES

ACCEPTED, SQUARED_EXTENSION, FIRST_BIN = range(len(OBSERVABLES), len(OBSERVABLES) + 3)
"""The totals of a run are those of the observables' values, and then these. The bins are of the end-to-end distance."""


@lean
def build(tree: Tree) -> None:
    for node in range(len(tree.turns) - 1, 0, -1):
        refresh(tree, node, node)


@lean_inlined
def _set_turn(tree: Tree, leaf: int, turn: int, top: int) -> None:
    tree.turns[leaf - len(tree.turns)] = turn
    refresh(tree, leaf >> 1, top)


@inner
def _pivot(tree: Tree, site: int, top: int, beta: float, state: np.uint64) -> tuple[np.uint64, bool, int]:
    """Try a move within the part `top`. Says whether it was made, and the contacts gained."""
    state, unit = random_unit(state)
    turn = int(unit * tree.kinds)
    leaf = leaf_of(tree, site)
    old_turn = int(np.int64(tree.turns[leaf - len(tree.turns)]))
    if turn == old_turn:
        return state, False, 0
    gained = neighbours_across(tree, leaf, turn, top)
    if gained == COLLISION:
        return state, False, 0
    if tree.touching:
        gained -= neighbours_across(tree, leaf, old_turn, top)
        state, unit = random_unit(state)
        if unit >= math.exp(beta * gained):
            return state, False, 0
    _set_turn(tree, leaf, turn, top)
    return state, True, gained


@lean_inlined
def _joint(tree: Tree, node: int) -> tuple[int, int]:
    """The first leaf of the second half of `node`, and its site."""
    leaf = 2 * node + 1
    while leaf < len(tree.turns):
        leaf *= 2
    return leaf, (leaf - leaf_of(tree, 0)) % len(tree.turns)


@lean_inlined
def _pivot_halves(tree: Tree, node: int, joint: int, beta: float, state: np.uint64) -> tuple[np.uint64, int]:
    """Try a move in each half of `node`, as a walk of its own. Every scale of distance from the joint is as likely."""
    contacts = 0
    for half in range(2):
        sites = tree.nodes[tree.nodes[node]["row"][RIGHT if half else LEFT]]["row"][SITES]
        state, unit = random_unit(state)
        if sites > 1:
            site = joint + int(sites**unit) * (2 * half - 1)
            state, _, gained = _pivot(tree, site, 2 * node + half, beta, state)
            contacts += gained
    return state, contacts


@lean
def assemble(tree: Tree, first_part: int, beta: float, effort: float, state: np.uint64) -> int:
    """Make the walk self-avoiding from the leaves up, and give its contacts (Clisby's pseudo-dimerisation).

    Two self-avoiding halves are pivoted near their joint until they fit together. To remove the bias of that search,
    the whole then gets `effort` × √length more pivots, at all distances from the joint. The nodes from `first_part` on
    must already avoid themselves, and have no contacts that count.
    """
    contacts = 0
    for node in range(len(tree.turns) - 1, 0, -1):
        refresh(tree, node, node)
        if node >= first_part:
            continue
        leaf, joint = _joint(tree, node)
        before, after = (
            tree.nodes[tree.nodes[node]["row"][LEFT]]["row"][SITES],
            tree.nodes[tree.nodes[node]["row"][RIGHT]]["row"][SITES],
        )
        while True:
            state, unit = random_unit(state)
            turn = int(unit * tree.kinds)
            found = neighbours_across(tree, leaf, turn, node)
            state, unit = random_unit(state)
            if found != COLLISION and unit < math.exp(min(beta, 0.0) * (found - 1)):
                break
            state, gained = _pivot_halves(tree, node, joint, beta, state)
            contacts += gained
        _set_turn(tree, leaf, turn, node)
        contacts += max(0, found - 1)
        for move in range(int(effort * (math.sqrt(before + after) - 1.4))):
            state, unit = random_unit(state)
            site = joint + int((after + 1) ** unit) - 1 if move & 1 else joint - int(before**unit)
            state, _, gained = _pivot(tree, site, node, beta, state)
            contacts += gained
    return contacts


@lean
def run_chain(
    tree: Tree, beta: float, contacts: int, moves: int, totals: Floats, bin_width: int, state: np.uint64
) -> int:
    """Try so many `moves`, adding the observables after each to `totals`. Gives the final contacts."""
    steps = len(tree.turns) - 1
    extension, gyration = _shape(tree)
    for _ in range(moves):
        state, unit = random_unit(state)
        state, made, gained = _pivot(tree, 1 + int(unit * steps), np.int64(1), beta, state)  # type: ignore[arg-type]
        if made:
            extension, gyration = _shape(tree)
            contacts += gained
        _add(totals, extension, gyration, contacts, bin_width)
        totals[ACCEPTED] += made
    return contacts


@lean
def run_joins(tree: Tree, tries: int, totals: Floats, bin_width: int, state: np.uint64) -> None:
    """Move the two halves of a plain walk, each without regard to the other, and after each move try a random joint.

    The halves that fit are `ACCEPTED`, and their observables join `totals`.
    """
    root = int(np.int64(1))
    leaf, joint = _joint(tree, root)
    for _ in range(tries):
        state, _gained = _pivot_halves(tree, root, joint, 0.0, state)
        state, unit = random_unit(state)
        turn = int(unit * tree.kinds)
        if neighbours_across(tree, leaf, turn, root) != COLLISION:
            _set_turn(tree, leaf, turn, root)
            extension, gyration = _shape(tree)
            _add(totals, extension, gyration, 0, bin_width)
            totals[ACCEPTED] += 1


@lean_inlined
def _add(totals: Floats, extension: float, gyration: float, contacts: int, bin_width: int) -> None:
    totals[0] += extension
    totals[1] += gyration
    totals[2] += contacts
    totals[5] += contacts * contacts
    totals[SQUARED_EXTENSION] += extension * extension
    totals[min(FIRST_BIN + int(math.sqrt(extension) / bin_width), len(totals) - 1)] += 1


@lean_inlined
def _shape(tree: Tree) -> tuple[float, float]:
    """The squared extension and, if it is wanted, the squared radius of gyration."""
    end, start = tree.nodes[1]["row"], tree.nodes[row_of(tree, leaf_of(tree, 0))]["row"]
    x, y, z = end[END] - start[END], end[END + 2] - start[END + 2], end[END + 4] - start[END + 4]
    if not len(tree.moments):
        return squared_length(x, y, z, tree.metric), 0.0
    sums, sites = tree.moments[1], len(tree.turns)
    centre = squared_length(sums[0] / sites, sums[2] / sites, sums[4] / sites, tree.metric)
    return squared_length(x, y, z, tree.metric), sums[SQUARES] / sites - centre


@lean
def trace(tree: Tree, points: Ints) -> None:
    """Fill `points`, (sites, 3), with the walk."""
    frame = (np.int64(frame_after(tree, row_of(tree, leaf_of(tree, 0)))[0]), 0, 0, 0)
    points[0, 0] = points[0, 1] = points[0, 2] = 0
    for site in range(1, len(tree.turns)):
        frame = frame_beyond(tree, frame, row_of(tree, leaf_of(tree, site)))
        points[site, 0], points[site, 1], points[site, 2] = frame[1], frame[2], frame[3]
