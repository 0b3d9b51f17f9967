"""A first walk for a pivot chain, so near equilibrium that the chain needs little burn-in.

The walk is assembled by joining halves, from single sites up. That takes several pivots for each site, nearly all of
them in the smallest parts. So the small parts of a long walk are instead snapshots of one short chain.
"""

from dataclasses import replace

import numpy as np

from workers.arrays import Ints
from workers.compiled import kernel_seed
from workers.methods.walks.kernels.pivot_moves import FIRST_BIN, assemble, run_chain
from workers.methods.walks.kernels.tree import Tree, leaf_of_first_site, leaf_rows, new_tree, part_sites
from workers.methods.walks.settings import PIVOT
from workers.targets.walks import EXTENSION, Walks


def first_walk(walks: Walks, rng: np.random.Generator) -> tuple[Tree, int]:
    """A walk that has been burnt in, and its contacts."""
    tree, contacts = assembled(walks, rng)
    return tree, _advance(walks, tree, contacts, PIVOT.burn_in(walks), rng)


def assembled(walks: Walks, rng: np.random.Generator) -> tuple[Tree, int]:
    """The same without its burn-in."""
    sites = walks.steps + 1
    turns: Ints
    if walks.counts_contacts or not (part := _snapshot_sites(sites)):
        turns, first_part = rng.integers(len(leaf_rows(walks.lattice)), size=sites, dtype=np.uint8), sites
    else:
        first_part = leaf_of_first_site(sites) // part
        turns = _snapshots(walks, part, [part_sites(sites, node) for node in range(first_part, 2 * first_part)], rng)
    tree = new_tree(walks, turns)
    return tree, assemble(tree, first_part, walks.beta, PIVOT.assembly_effort, kernel_seed(rng))


def assembly_moves(walks: Walks) -> float:
    """Assembling a walk takes about as long as two moves a step, or a tenth of that from snapshots."""
    if walks.counts_contacts or not (part := _snapshot_sites(walks.steps + 1)):
        return 2 * walks.steps
    return 4 * part + 0.2 * walks.steps


def _snapshot_sites(sites: int) -> int:
    """The most sites in a part that is a snapshot, or 0 if the walk is too short to gain by them."""
    least, most = PIVOT.snapshot_sites
    part = leaf_of_first_site(sites) // PIVOT.fewest_snapshots
    return min(part, most) if part >= least else 0


def _snapshots(walks: Walks, longest: int, sizes: list[int], rng: np.random.Generator) -> Ints:
    """The leaves, in the order of the heap, of a walk whose parts of these `sizes` each avoid themselves."""
    short = replace(walks, steps=longest - 1, observables=(EXTENSION,))
    tree, parts = assembled(short, rng)[0], []
    for size in sizes:
        _advance(short, tree, 0, PIVOT.moves_by_snapshot, rng)
        parts.append(tree.turns[:size].copy())
    sites = walks.steps + 1
    return np.roll(np.concatenate(parts), leaf_of_first_site(sites) - sites)


def _advance(walks: Walks, tree: Tree, contacts: int, moves: int, rng: np.random.Generator) -> int:
    return run_chain(tree, walks.beta, contacts, moves, np.zeros(FIRST_BIN + 1), 1, kernel_seed(rng))
