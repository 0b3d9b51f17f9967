"""Markov moves on many configurations at once.

Spins have shape (blocks, sites, LANES): the same site of 64 configurations lies side by side, so the loop over
lanes compiles to vector instructions on any graph. Flips are decided in float32, with probabilities good to about
1e-7; energies are summed in float64.

A sweep offers each site in turn another colour, taken with probability min(1, e^−x) (1 − c e^−|x|) at cost
x = beta ΔH. That is Metropolis but for the last factor, which is even in x and so keeps detailed balance. Without
it every free flip would be certain, and a sweep of a chain or a hot lattice would not be random at all.
A cluster move (Swendsen and Wang 1987) recolours whole domains.
"""

import math

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import compiled, inlined, random_bits, random_unit
from workers.lanes import LANES, Lanes, convert, decay, in_registers, load, spread, store, uniforms, where
from workers.models.spins import Colors, Graph


@in_registers
def _chance(cost: Lanes, damping: float) -> Lanes:
    factor = decay(cost)
    return where(cost > 0, factor, 1) * (1 - damping * factor)


@compiled
def _sweep(spins: Colors, graph: Graph, beta: float, damping: float, state: np.uint64) -> tuple[np.uint64, Lanes]:
    """Sweep one block, (sites, LANES). Gives the generator's state and the change in energy."""
    starts, neighbours, couplings, field, colors = graph
    gained = spread(np.float64(0))
    for site in range(len(spins)):
        state, key = random_bits(state)
        old = load(spins, site)
        if colors == 2:
            offer, pull = old ^ 1, spread(np.float32(field))
            for edge in range(starts[site], starts[site + 1]):
                coupling = spread(np.float32(couplings[edge]))
                pull = pull + where(load(spins, neighbours[edge]) == 1, coupling, -couplings[edge])
            change = where(old == 1, pull, 0 - pull)
        else:
            other = convert(uniforms(key >> np.uint64(32)) * (colors - 1), np.uint8)
            other = where(other < colors - 1, other, 0)
            offer, change = where(other < old, other, other + 1), spread(np.float32(0))
            for edge in range(starts[site], starts[site + 1]):
                beside = load(spins, neighbours[edge])
                change = where(beside == old, change + couplings[edge], change)
                change = where(beside == offer, change - couplings[edge], change)
        taken = uniforms(key) <= _chance(change * beta, damping)
        store(spins, site, where(taken, offer, old))
        gained = gained + convert(where(taken, change, 0), np.float64)
    return state, gained


@inlined
def _root(parents: Ints, site: np.uint32) -> np.uint32:
    while parents[site] != site:
        parents[site] = parents[parents[site]]
        site = parents[site]
    return site


@compiled
def _recolor_clusters(spins: Colors, graph: Graph, beta: float, state: np.uint64) -> np.uint64:
    """Move one block. Couplings must be positive unless there are two colours."""
    starts, neighbours, couplings, field, colors = graph
    sites = len(spins)
    ends = np.empty((len(couplings) // 2, 2), np.uint32)
    bonds = np.empty((len(ends), LANES), np.uint8)
    pairs, strength, chance = 0, 0.0, 0.0
    for site in range(sites):
        for edge in range(starts[site], starts[site + 1]):
            if neighbours[edge] < site:
                if abs(couplings[edge]) != strength:
                    strength = abs(couplings[edge])
                    chance = -math.expm1(-beta * strength)
                state, key = random_bits(state)
                bond = where(uniforms(key) <= chance, spread(np.uint8(1)), 0)
                alike = load(spins, site) == load(spins, neighbours[edge])
                store(bonds, pairs, where(alike, bond, 0) if couplings[edge] > 0 else where(alike, 0, bond))
                ends[pairs, 0], ends[pairs, 1] = site, neighbours[edge]
                pairs += 1
    parents, bonded = np.empty(sites, np.uint32), np.empty(pairs + 1, np.uint32)
    excess, shifts = np.zeros(sites), np.empty(sites, np.uint8)
    for lane in range(LANES):
        count = 0
        for pair in range(pairs):
            bonded[count] = pair
            count += bonds[pair, lane]
        for site in range(sites):
            parents[site] = site
        for pair in bonded[:count]:
            first, second = _root(parents, ends[pair, 0]), _root(parents, ends[pair, 1])
            parents[max(first, second)] = min(first, second)
        # Parents come before their children, so one pass points every site at its root.
        for site in range(sites):
            parents[site] = parents[parents[site]]
            excess[site] = 0.0
            excess[parents[site]] += 2.0 * spins[site, lane] - 1
        for site in range(sites):
            state, unit = random_unit(state)
            shifts[site] = int(unit * colors)
            if field != 0 and parents[site] == site:
                shifts[site] = unit * (1 + math.exp(beta * field * excess[site])) < 1
            color = np.int64(spins[site, lane]) + shifts[parents[site]]
            spins[site, lane] = color - colors * (color >= colors)
    return state


@compiled
def _energies(spins: Colors, graph: Graph) -> Lanes:
    starts, neighbours, couplings, field, _ = graph
    total = spread(np.float64(0))
    for site in range(len(spins)):
        own = load(spins, site)
        if field != 0:
            total = where(own == 1, total - field, total)
        for edge in range(starts[site], starts[site + 1]):
            if neighbours[edge] < site:
                total = where(load(spins, neighbours[edge]) == own, total - couplings[edge], total)
    return total


@compiled
def anneal(
    spins: Colors, graph: Graph, betas: Floats, dampings: Floats, cluster_period: int, state: np.uint64
) -> tuple[Floats, Floats]:
    """Sweep in place at each of `betas`, with a cluster move before every `cluster_period`th sweep (0 for none).

    Gives each lane's last energy, and the mean of its energies before each sweep.
    """
    last, means = np.empty((len(spins), LANES)), np.empty((len(spins), LANES))
    for index in range(len(spins)):
        block = spins[index]
        energies, total = _energies(block, graph), spread(np.float64(0))
        for step in range(len(betas)):
            total = total + energies
            if cluster_period and step % cluster_period == 0:
                state = _recolor_clusters(block, graph, betas[step], state)
                energies = _energies(block, graph)
            state, gained = _sweep(block, graph, betas[step], dampings[step], state)
            energies = energies + gained
        store(last, index, energies)
        store(means, index, total * (1 / len(betas)) if len(betas) else energies)
    return last.ravel(), means.ravel()


@compiled
def majorities(spins: Colors, colors: int) -> Floats:
    """How many sites have each lane's commonest colour."""
    counts = np.empty((len(spins), LANES))
    for index in range(len(spins)):
        block = spins[index]
        rest, most = spread(np.float32(len(block))), spread(np.float32(0))
        for color in range(1, colors):
            count = spread(np.float32(0))
            for site in range(len(block)):
                count = where(load(block, site) == color, count + 1, count)
            rest, most = rest - count, where(count > most, count, most)
        store(counts, index, convert(where(rest > most, rest, most), np.float64))
    return counts.ravel()


@compiled
def gather(spins: Colors, chosen: Ints) -> Colors:
    """The configurations at these indices. Spare lanes of the last block repeat the last one."""
    result = np.empty((-(-len(chosen) // LANES), spins.shape[1], LANES), np.uint8)
    for top in range(0, spins.shape[1], 128):
        for index in range(len(result) * LANES):
            source = chosen[min(index, len(chosen) - 1)]
            old, new = spins[source // LANES, top : top + 128], result[index // LANES, top : top + 128]
            for site in range(len(old)):
                new[site, np.uint64(index % LANES)] = old[site, np.uint64(source % LANES)]
    return result
