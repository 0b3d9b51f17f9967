"""Cluster moves (Wolff 1989) on one block of spins, (sites, LANES), each lane at its own beta.

Bonds and memberships are words with a bit for each lane, so one search finds the clusters of all lanes.
"""

import numpy as np
from numpy.typing import NDArray

from workers.compiled import compiled, random_bits, random_unit
from workers.lanes import (
    Lanes,
    Noise,
    convert,
    decay,
    load,
    packed,
    random_words,
    spread,
    store,
    uniforms,
    unpacked,
    view,
    where,
)
from workers.methods.spins.kernels.flips import flip_chance, mirror, reflected
from workers.targets.spins import Colors, Graph


@compiled
def _bonds(
    spins: Colors, graph: Graph, beta: Lanes, noise: Noise, state: np.uint64
) -> tuple[np.uint64, NDArray[np.uint64]]:
    """Bond each satisfied coupling with probability 1 − exp(−|beta J|). A word for each edge, a bit a lane."""
    starts, neighbours, couplings = graph[:3]
    bonds, unfilled = np.empty(len(neighbours), np.uint64), np.empty(len(spins), np.uint32)
    strength, chance, reversed_lanes = 0.0, spread(np.int32(0)), packed(beta < 0)
    for site in range(len(spins)):
        unfilled[site] = starts[site]
        for edge in range(starts[site], starts[site + 1]):
            other = neighbours[edge]
            if other > site:
                break
            if abs(couplings[edge]) != strength:
                strength = abs(couplings[edge])
                # As a bound on signed words.
                chance = view(
                    (convert((1 - decay(beta * strength)) * (2.0**31 - 128), np.uint32) << 1) + 2**31, np.int32
                )
            state, key = random_bits(state)
            alike = packed(load(spins, site) == load(spins, other)) ^ reversed_lanes
            # Neighbours are in order, so the way back along this edge is the other site's first unfilled one.
            bonds[edge] = packed(view(random_words(noise, key), np.int32) < chance) & (
                alike if couplings[edge] > 0 else ~alike
            )
            bonds[unfilled[other]] = bonds[edge]
            unfilled[site] += 1
            unfilled[other] += 1
    return state, bonds


@compiled
def flip_clusters(spins: Colors, graph: Graph, beta: Lanes, tilt: Lanes, noise: Noise, state: np.uint64) -> np.uint64:
    """Reflect all that is bonded to some seed sites. `tilt` times a site's field is the log odds of its colour 1.

    Couplings must attract unless there are two colours.
    """
    starts, neighbours, _, fields, has_field, colors = graph[:6]
    sites = len(spins)
    state, bonds = _bonds(spins, graph, beta, noise, state)
    members, waiting, queue = np.zeros(sites, np.uint64), np.zeros(sites, np.bool_), np.empty(sites + 1, np.uint32)
    head = tail = 0
    # One seed suits large domains; now and then many, for small clumps that are bound too tightly for sweeps.
    state, unit = random_unit(state)
    for _ in range(int(float(sites) ** max(4 * unit - 3, 0.0))):
        state, unit = random_unit(state)
        seed = int(unit * sites)
        queue[tail] = seed
        tail += not waiting[seed]
        members[seed], waiting[seed] = ~np.uint64(0), True
    while head != tail:
        site = queue[head]
        head, waiting[site] = (head + 1 if head < sites else 0), False
        for edge in range(starts[site], starts[site + 1]):
            other = neighbours[edge]
            joining = members[site] & bonds[edge] & ~members[other]
            members[other] |= joining
            queue[np.uint64(tail)] = other
            tail += (joining != 0) & ~waiting[other]
            tail, waiting[other] = (tail if tail <= sites else 0), waiting[other] | (joining != 0)
    excess = spread(np.float32(0))
    for site in range(sites if has_field else 0):
        signs = convert(load(spins, site), np.float32) * 2 - 1
        excess = where(unpacked(members[site]), excess + signs * fields[site], excess)
    state, key = random_bits(state)
    taken = packed(uniforms(noise, key) <= flip_chance(excess * tilt, 0.1))
    point = mirror(colors, key)
    for site in range(sites):
        old = load(spins, site)
        store(spins, site, where(unpacked(members[site] & taken), reflected(old, point, colors), old))
    return state
