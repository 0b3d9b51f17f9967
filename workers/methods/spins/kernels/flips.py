"""The Metropolis rule that sweeps and cluster moves share.

A change of colour that costs x = beta ΔH is taken with probability min(1, e^−x) (1 − damping e^−|x|). The last factor
is even in x, so it keeps detailed balance. Without it every free flip would be certain, and a sweep of a chain or of
a hot lattice would not be random at all.
"""

import numpy as np

from workers.lanes import Lanes, convert, decay, in_registers, load, spread, where
from workers.targets.spins import Colors, Graph


@in_registers
def flip_chance(cost: Lanes, damping: float) -> Lanes:
    factor = decay(cost)
    return where(cost > 0, factor, 1) * (1 - damping * factor)


@in_registers
def mirror(colors: int, key: np.uint64) -> int:
    """A point to reflect colours about, from the top 16 bits of a key. Any one reflection is a symmetric proposal, so
    lanes may share it."""
    return 1 if colors == 2 else int(np.int64(key >> np.uint64(48)) * colors) >> 16


@in_registers
def reflected(old: Lanes, point: int, colors: int) -> Lanes:
    return where(old > point, (point + colors) - old, point - old)


@in_registers
def steps_alike(spins: Colors, graph: Graph, site: int, color: Lanes) -> Lanes:
    """The couplings to the neighbours of this colour, in the graph's steps."""
    total = spread(np.uint8(0))
    first, end = np.int64(graph.starts[site]), np.int64(graph.starts[site + 1])
    if graph.plain and end - first == 4:
        # A fixed count unrolls, which saves a square lattice a fifth of its time.
        for edge in range(4):
            total = where(load(spins, graph.neighbours[np.uint64(first + edge)]) == color, total + 1, total)
    else:
        for edge in range(graph.starts[site], graph.starts[site + 1]):
            total = where(load(spins, graph.neighbours[edge]) == color, total + graph.multiples[edge], total)
    return total


@in_registers
def energy_change(spins: Colors, graph: Graph, site: int, offer: Lanes) -> Lanes:
    """For any couplings and fields."""
    old, field = load(spins, site), spread(np.float32(graph.fields[site]))
    change = where(old == 1, field, 0) - where(offer == 1, field, 0)
    for edge in range(graph.starts[site], graph.starts[site + 1]):
        beside = load(spins, graph.neighbours[edge])
        alike = where(beside == old, spread(np.uint8(2)), 1)
        change = change + (convert(where(beside == offer, alike - 1, alike), np.float32) - 1) * graph.couplings[edge]
    return change
