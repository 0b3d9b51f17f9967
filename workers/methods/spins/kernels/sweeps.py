"""Sweeps of many configurations at once.

Spins have shape (blocks, sites, LANES): the same site of 64 configurations lies side by side, so the loop over
lanes compiles to vector instructions on any graph. Flips are decided in float32, with probabilities good to about
1e-7; energies are summed in float64.
"""

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import compiled, inner, random_bits
from workers.lanes import (
    LANES,
    TABLE,
    Lanes,
    Noise,
    convert,
    in_registers,
    load,
    new_noise,
    random_bytes,
    spread,
    store,
    take,
    uniforms,
    view,
    where,
)
from workers.methods.spins.kernels.clusters import flip_clusters
from workers.methods.spins.kernels.flips import energy_change, flip_chance, mirror, reflected, steps_alike
from workers.targets.spins import MOST_STEPS, Colors, Graph

Signs = NDArray[np.float32]
Swept = tuple[np.uint64, Lanes]
"""The generator's state, and the change in energy."""

# The costs of a flip that a table holds, in steps of coupling.
_TABLE_STEPS = np.resize(np.arange(float(TABLE)) - MOST_STEPS, LANES)
# The changes at so many sites cannot overflow a byte, nor gather much rounding in float32.
_RUN = 16


@inner
def _sweep(spins: Colors, graph: Graph, beta: float, damping: float, noise: Noise, state: np.uint64) -> Swept:
    """Sweep one block, (sites, LANES)."""
    gained = spread(np.float64(0))
    for site in range(len(spins)):
        old = load(spins, site)
        state, key = random_bits(state)
        offer = reflected(old, mirror(graph.colors, key), graph.colors)
        change = energy_change(spins, graph, site, offer)
        taken = uniforms(noise, key) <= flip_chance(change * beta, damping)
        store(spins, site, where(taken, offer, old))
        gained = gained + convert(where(taken, change, 0), np.float64)
    return state, gained


@inner
def _sweep_signs(signs: Signs, graph: Graph, beta: float, damping: float, noise: Noise, state: np.uint64) -> Swept:
    """The same for two colours, held as −1 and +1, so that a coupling takes one instruction."""
    gained = spread(np.float64(0))
    for first in range(0, len(signs), _RUN):
        few = spread(np.float32(0))
        for site in range(np.uint64(first), np.uint64(min(first + _RUN, len(signs)))):
            old, pull = load(signs, site), spread(np.float32(graph.fields[site]))
            for edge in range(graph.starts[site], graph.starts[site + 1]):
                pull = pull + load(signs, graph.neighbours[edge]) * graph.couplings[edge]
            change = old * pull
            state, key = random_bits(state)
            taken = uniforms(noise, key) <= flip_chance(change * beta, damping)
            store(signs, site, where(taken, 0 - old, old))
            few = few + where(taken, change, 0)
        gained = gained + convert(few, np.float64)
    return state, gained


@in_registers
def _chances(graph: Graph, field: float, beta: float, damping: float) -> Lanes:
    """Of each flip in the table, in 32 bits. All are scaled by 255 / 256, which leaves room for carries."""
    costs = convert((load(_TABLE_STEPS, 0) * graph.step + field) * beta, np.float32)
    return convert(flip_chance(costs, damping) * (255 * 2.0**23 - 2**16), np.uint32) << 1


@in_registers
def _rounded(chances: Lanes, key: np.uint64) -> tuple[Lanes, Lanes]:
    """The top two bytes, rounded at random so that rarer flips still happen at their rate; signed, for comparing."""
    chances = chances + (key & np.uint64(0xFFFF))
    return convert(chances >> 24, np.uint8) ^ 128, convert(chances >> 16, np.uint8) ^ 128


@inner
def _sweep_by_table(spins: Colors, graph: Graph, beta: float, damping: float, noise: Noise, state: np.uint64) -> Swept:
    """The same in bytes, and several times as fast, where a flip has few possible costs."""
    colors, field = graph.colors, graph.fields[0]
    raising, lowering = _chances(graph, -field, beta, damping), _chances(graph, field, beta, damping)
    steps, lowered = spread(np.float32(0)), spread(np.float32(0))
    for first in range(0, len(spins), _RUN):
        few_steps, few_lowered = spread(np.uint8(128)), spread(np.uint8(128))
        state, key = random_bits(state)
        highs, lows = _rounded(raising, key)
        other_highs, other_lows = _rounded(lowering, key) if graph.has_field else (highs, lows)
        for site in range(np.uint64(first), np.uint64(min(first + _RUN, len(spins)))):
            old = load(spins, site)
            state, key = random_bits(state)
            change = steps_alike(spins, graph, site, old)
            if colors == 2 and graph.plain:
                offer, change = old ^ 1, change + change - (graph.starts[site + 1] - graph.starts[site])
            else:
                offer = reflected(old, mirror(colors, key), colors)
                change = change - steps_alike(spins, graph, site, offer)
            entries = change + MOST_STEPS
            high, low = take(highs, entries), take(lows, entries)
            if graph.has_field:
                high = where(old == 1, take(other_highs, entries), high)
                low = where(old == 1, take(other_lows, entries), low)
            high = where(view(random_bytes(noise, key), np.int8) < view(low, np.int8), high + 1, high)
            taken = view(random_bytes(noise, key >> np.uint64(24)), np.int8) < view(high, np.int8)
            flipped = where(taken, old ^ offer, 0)
            store(spins, site, old ^ flipped)
            few_steps = few_steps + where(taken, change, 0)
            if graph.has_field:
                few_lowered = few_lowered + (old - (old ^ flipped))
        steps = steps + (convert(few_steps, np.float32) - 128)
        if graph.has_field:
            lowered = lowered + (convert(few_lowered, np.float32) - 128)
    return state, convert(steps, np.float64) * graph.step + convert(lowered, np.float64) * field


@inner
def energies_of(spins: Colors, graph: Graph) -> Lanes:
    total = spread(np.float64(0))
    if graph.step:
        # Each edge is counted from both ends.
        for first in range(0, len(spins), _RUN):
            few_steps, few_raised = spread(np.uint8(128)), spread(np.uint8(0))
            for site in range(np.uint64(first), np.uint64(min(first + _RUN, len(spins)))):
                own = load(spins, site)
                few_steps, few_raised = few_steps + steps_alike(spins, graph, site, own), few_raised + own
            total = total - (convert(few_steps, np.float64) - 128) * (graph.step / 2)
            if graph.has_field:
                total = total - convert(few_raised, np.float64) * graph.fields[0]
        return total
    for site in range(len(spins)):
        own = load(spins, site)
        if graph.has_field:
            total = where(own == 1, total - graph.fields[site], total)
        for edge in range(graph.starts[site], graph.starts[site + 1]):
            if graph.neighbours[edge] < site:
                total = where(load(spins, graph.neighbours[edge]) == own, total - graph.couplings[edge], total)
    return total


@inner
def _to_signs(spins: Colors, signs: Signs) -> None:
    for site in range(len(signs)):
        store(signs, site, convert(load(spins, site), np.float32) * 2 - 1)


@inner
def _from_signs(signs: Signs, spins: Colors) -> None:
    for site in range(len(signs)):
        store(spins, site, where(load(signs, site) > 0, spread(np.uint8(1)), 0))


@compiled
def anneal(
    spins: Colors, graph: Graph, betas: Floats, dampings: Floats, cluster_period: int, state: np.uint64
) -> tuple[Floats, Floats]:
    """Sweep in place at each of `betas`, with a cluster move before every `cluster_period`th sweep (0 for none).

    Gives each lane's last energy, and the mean of its energies before each sweep.
    """
    last, means = np.empty((len(spins), LANES)), np.empty((len(spins), LANES))
    by_signs = graph.colors == 2 and not graph.step
    signs = np.empty((spins.shape[1] if by_signs else 0, LANES), np.float32)
    state, noise = new_noise(state)
    for index in range(len(spins)):
        block = spins[index]
        energies, total = energies_of(block, graph), spread(np.float64(0))
        _to_signs(block, signs)
        for step in range(len(betas)):
            total = total + energies
            if cluster_period and step % cluster_period == 0:
                _from_signs(signs, block)
                beta = spread(np.float32(betas[step]))
                state = flip_clusters(block, graph, beta, beta, noise, state)
                energies = energies_of(block, graph)
                _to_signs(block, signs)
            if graph.step:
                state, gained = _sweep_by_table(block, graph, betas[step], dampings[step], noise, state)
            elif by_signs:
                state, gained = _sweep_signs(signs, graph, betas[step], dampings[step], noise, state)
            else:
                state, gained = _sweep(block, graph, betas[step], dampings[step], noise, state)
            energies = energies + gained
        _from_signs(signs, block)
        store(last, index, energies)
        store(means, index, total * (1 / len(betas)) if len(betas) else energies)
    return last.ravel(), means.ravel()


@inner
def majority(spins: Colors, colors: int) -> Lanes:
    """How many sites of one block have each lane's commonest colour."""
    rest, most = spread(np.float32(len(spins))), spread(np.float32(0))
    for color in range(1, colors):
        count = spread(np.float32(0))
        for first in range(0, len(spins), 255):
            few = spread(np.uint8(0))
            for site in range(first, min(first + 255, len(spins))):
                few = where(load(spins, site) == color, few + 1, few)
            count = count + convert(few, np.float32)
        rest, most = rest - count, where(count > most, count, most)
    return convert(where(rest > most, rest, most), np.float64)


@compiled
def majorities(spins: Colors, colors: int) -> Floats:
    counts = np.empty((len(spins), LANES))
    for index in range(len(spins)):
        store(counts, index, majority(spins[index], colors))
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
