"""A Gibbs sampler of p(s) ∝ exp(alpha Σ sᵢ + beta Σ sᵢsⱼ), with its own parameters in each lane and at each step.

A step is a sweep forwards, a sweep backwards or a cluster move, at random, which makes it reversible.
"""

import numpy as np
from numpy.typing import NDArray

from workers.compiled import compiled, random_bits, random_unit
from workers.lanes import LANES, Lanes, convert, decay, in_registers, load, new_noise, spread, store, uniforms, where
from workers.methods.spins.kernels.clusters import flip_clusters
from workers.targets.spins import Colors, Graph

CLUSTER_SHARE = 0.15
STEP_NANOSECONDS = 1.3
"""For one site of one lane."""


@in_registers
def _neighbour_sum(spins: Colors, graph: Graph, site: int) -> Lanes:
    total = spread(np.uint8(128))
    for edge in range(graph.starts[site], graph.starts[site + 1]):
        repeats = np.int8(graph.couplings[edge])
        total = where(load(spins, graph.neighbours[edge]) == 1, total + repeats, total - repeats)
    return convert(total, np.float32) - 128


@compiled
def gibbs(spins: Colors, graph: Graph, path: NDArray[np.float32], kept: int, state: np.uint64) -> NDArray[np.float32]:
    """Move `spins` (sites, LANES) in place under each (alpha, beta) of `path` (steps, 2, LANES).

    Gives Σ sᵢ and Σ sᵢsⱼ after each of the last `kept` steps, (kept, 2, LANES).
    """
    sites, sums = len(spins), np.empty((kept, 2, LANES), np.float32)
    state, noise = new_noise(state)
    for step in range(len(path)):
        alpha, beta = load(path, 2 * step) * 2, load(path, 2 * step + 1) * 2
        state, unit = random_unit(state)
        if unit < CLUSTER_SHARE:
            state = flip_clusters(spins, graph, beta, alpha, noise, state)
        else:
            for place in range(sites):
                site = place if unit < (1 + CLUSTER_SHARE) / 2 else sites - 1 - place
                log_odds = alpha + beta * _neighbour_sum(spins, graph, site)
                odds = decay(log_odds)
                state, key = random_bits(state)
                up = uniforms(noise, key) * (1 + odds) <= where(log_odds > 0, 1, odds)
                store(spins, site, where(up, spread(np.uint8(1)), 0))
        row = step + kept - len(path)
        if row >= 0:
            singles, pairs = spread(np.float32(0)), spread(np.float32(0))
            for site in range(sites):
                own = convert(load(spins, site), np.float32) * 2 - 1
                singles, pairs = singles + own, pairs + own * _neighbour_sum(spins, graph, site)
            store(sums, 2 * row, singles)
            store(sums, 2 * row + 1, pairs * 0.5)
    return sums
