"""Sweeps of many configurations at once.

Spins have shape (blocks, sites, LANES): the same site of 64 configurations lies side by side, so the loop over
lanes compiles to vector instructions on any graph. Flips are decided in float32, with probabilities good to about
1e-7; energies are summed in float64.
"""

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import compiled, random_bits
from workers.lanes import (
    LANES,
    TABLE,
    Lanes,
    convert,
    in_registers,
    load,
    packed,
    random_bytes,
    spread,
    store,
    take,
    uniforms,
    unpacked,
    where,
)
from workers.methods.spins.kernels.clusters import flip_clusters
from workers.methods.spins.kernels.flips import flip_chance, mirror, reflected
from workers.targets.spins import MOST_STEPS, Colors, Graph

# The table of a flip's costs: by steps of coupling, first for raising a spin and then for lowering it.
_TABLE_STEPS = np.resize(np.arange(TABLE / 2) - MOST_STEPS, LANES)
_TABLE_FIELDS = np.resize(np.repeat([-1.0, 1.0], TABLE // 2), LANES)


@compiled
def _sweep(spins: Colors, graph: Graph, beta: float, damping: float, state: np.uint64) -> tuple[np.uint64, Lanes]:
    """Sweep one block, (sites, LANES). Gives the generator's state and the change in energy."""
    starts, neighbours, couplings, field, colors, _, _ = graph
    gained = spread(np.float64(0))
    for site in range(len(spins)):
        old = load(spins, site)
        state, point = mirror(colors, state)
        offer = reflected(old, point, colors)
        change = where(old == 1, spread(np.float32(field)), -field)
        for edge in range(starts[site], starts[site + 1]):
            beside = load(spins, neighbours[edge])
            change = where(beside == old, change + couplings[edge], change)
            change = where(beside == offer, change - couplings[edge], change)
        state, key = random_bits(state)
        taken = uniforms(key) <= flip_chance(change * beta, damping)
        store(spins, site, where(taken, offer, old))
        gained = gained + convert(where(taken, change, 0), np.float64)
    return state, gained


@in_registers
def _compare(chances: Lanes, shift: int, entries: Lanes, key: np.uint64) -> tuple[Lanes, Lanes]:
    """Whether 16 random bits are under, or equal to, those of `chances[entries]` from bit `shift` up."""
    high, low = (
        take(convert(chances >> (shift + 8), np.uint8), entries),
        take(convert(chances >> shift, np.uint8), entries),
    )
    first, second = random_bytes(key), random_bytes(key >> np.uint64(32))
    return (first < high) | ((first == high) & (second < low)), (first == high) & (second == low)


@compiled
def _sweep_by_table(
    spins: Colors, graph: Graph, beta: float, damping: float, state: np.uint64
) -> tuple[np.uint64, Lanes]:
    """The same in bytes, and several times as fast, where a flip has few possible costs."""
    starts, neighbours, _, field, colors, step, multiples = graph
    costs = (load(_TABLE_STEPS, 0) * step + load(_TABLE_FIELDS, 0) * field) * beta
    chances = convert(flip_chance(convert(costs, np.float32), damping) * (2.0**31 - 128), np.uint32) << 1
    steps, lowered = spread(np.float32(0)), spread(np.float32(0))
    # The changes at sixteen sites cannot overflow a byte.
    for first in range(0, len(spins), 16):
        few_steps, few_lowered = spread(np.uint8(128)), spread(np.uint8(128))
        for site in range(np.uint64(first), np.uint64(min(first + 16, len(spins)))):
            old = load(spins, site)
            state, point = mirror(colors, state)
            offer = reflected(old, point, colors)
            change = spread(np.uint8(0))
            for edge in range(starts[site], starts[site + 1]):
                beside = load(spins, neighbours[edge])
                change = where(beside == old, change + multiples[edge], change)
                change = where(beside == offer, change - multiples[edge], change)
            entries = where(old == 1, change + (MOST_STEPS + TABLE // 2), change + MOST_STEPS)
            state, key = random_bits(state)
            taken, tied = _compare(chances, 16, entries, key)
            # No mask may cross the branch: without AVX-512 it would be carried there one bit at a time.
            new, made, ties = where(taken, offer, old), where(taken, change, 0), packed(tied)
            if ties:
                state, key = random_bits(state)
                late = unpacked(ties) & _compare(chances, 0, entries, key)[0]
                new, made = where(late, offer, new), where(late, change, made)
            store(spins, site, new)
            few_steps, few_lowered = few_steps + made, few_lowered + (old - new)
        steps = steps + (convert(few_steps, np.float32) - 128)
        if field != 0:
            lowered = lowered + (convert(few_lowered, np.float32) - 128)
    return state, convert(steps, np.float64) * step + convert(lowered, np.float64) * field


@compiled
def _energies(spins: Colors, graph: Graph) -> Lanes:
    starts, neighbours, couplings, field, _, _, _ = graph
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
                beta = spread(np.float32(betas[step]))
                state = flip_clusters(block, graph, beta, beta * graph.field, state)
                energies = _energies(block, graph)
            if graph.step:
                state, gained = _sweep_by_table(block, graph, betas[step], dampings[step], state)
            else:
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
