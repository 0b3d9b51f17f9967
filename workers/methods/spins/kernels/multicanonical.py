"""Sweeps of 64 chains whose stationary weight is any function of the energy, given as a table by level."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import compiled, inner, random_bits
from workers.lanes import (
    LANES,
    Lanes,
    Noise,
    convert,
    decay,
    in_registers,
    load,
    new_noise,
    pick,
    random_bytes,
    spread,
    store,
    uniforms,
    where,
    window,
)
from workers.methods.spins.kernels.flips import energy_change, reflected, steps_alike
from workers.methods.spins.kernels.sweeps import energies_of, majority
from workers.targets.spins import Colors, Graph

MAGNETIZATION_ROWS = ("abs_magnetization", "magnetization_squared", "magnetization_fourth")
HEADING_ROW = "left_the_cold_end"
"""The share of a level's visits by chains that touched the cold end later than the hot one."""
ENERGY_ROWS = ("energy", "energy_squared")
"""Only bins need these. They are in kernel units."""

# Of 256 proposals: how many flip a spin of two colours, and how many copy a neighbour of a spin of more.
_FLIPS, _COPIES = 224, 160
_PALETTE = 1024


class Weights(NamedTuple):
    """The ensemble, as the kernel sees it."""

    logs: NDArray[np.float32]
    lowest: float
    spacing: float
    cold_end: int
    hot_end: int
    beta: float
    """A configuration between two levels is shared so that its weight stays exact at this beta, and at 0."""


@in_registers
def _copy_or_draw(spins: Colors, graph: Graph, site: int, slots: int, drawn: Lanes, choice: Lanes) -> Lanes:
    """Each of `slots` neighbours lends its colour to an equal share of the lanes. An absent one lends no change."""
    share, first = _COPIES // slots, graph.starts[site]
    offer = where(choice < share * slots, load(spins, site), drawn)
    for slot in range(np.int64(graph.starts[site + 1] - first) - 1, -1, -1):
        offer = where(choice < share * (slot + 1), load(spins, graph.neighbours[np.uint64(first + slot)]), offer)
    return offer


@inner
def _sweep(
    spins: Colors,
    graph: Graph,
    weights: Weights,
    places: Lanes,
    slots: int,
    palette: Colors,
    noise: Noise,
    state: np.uint64,
) -> np.uint64:
    """`places` are the energies, counted in levels from half a level under the lowest."""
    colors, per_level = graph.colors, 1 / weights.spacing
    # The chance of drawing a colour, over the chance of copying it from one neighbour.
    drawing = (256 / (_COPIES // slots) - slots) / colors if slots else 1.0
    logs = pick(weights.logs, convert(places, np.uint32))
    for site in range(len(spins)):
        old = load(spins, site)
        state, key = random_bits(state)
        choice = random_bytes(noise, key)
        if colors == 2:
            # If every proposal were a flip, a sweep on flat weights would not be random.
            offer = where(choice < _FLIPS, old ^ 1, old)
        else:
            start = (key >> np.uint64(20)) & np.uint64(_PALETTE - 1)
            offer = reflected(window(palette, start), int(np.int64(key >> np.uint64(32)) * colors) >> 32, colors)
            if slots:
                offer = _copy_or_draw(spins, graph, site, slots, offer, choice)
        forth = back = spread(np.float32(1))
        if graph.step:
            lost = convert(steps_alike(spins, graph, site, old) + 128, np.float32) - 128
            won = convert(steps_alike(spins, graph, site, offer) + 128, np.float32) - 128
            change = (lost - won) * graph.step
            if slots:
                forth, back = won + drawing, lost + drawing
            if graph.has_field:
                change = change + (convert(old + 1 - offer, np.float32) - 1) * graph.fields[0]
        else:
            change = energy_change(spins, graph, site, offer)
        moved = places + change * per_level
        new_logs = pick(weights.logs, convert(moved, np.uint32))
        cost = logs - new_logs
        factor = decay(cost)
        state, key = random_bits(state)
        taken = uniforms(noise, key) * forth * where(cost > 0, 1, factor) <= back * where(cost > 0, factor, 1)
        store(spins, site, where(taken, offer, old))
        places, logs = where(taken, moved, places), where(taken, new_logs, logs)
    return state


@compiled
def run_chains(
    spins: Colors, graph: Graph, weights: Weights, sweeps: int, headings: Ints, sums: Floats, state: np.uint64
) -> tuple[int, Floats]:
    """Sweep one block in place, and after each sweep add the lanes in turn to the groups of `sums`.

    `sums` (groups, rows, levels) has the visits, and then any `MAGNETIZATION_ROWS`, `HEADING_ROW` and `ENERGY_ROWS`.
    A lane's heading is −1 if the hot end was the last that it touched, 1 for the cold end, and else 0. Gives
    the number of passages from one end to the other, and the last energies.
    """
    sites, colors, (groups, rows, count) = len(spins), graph.colors, sums.shape
    state, noise = new_noise(state)
    palette = np.empty(_PALETTE + LANES, np.uint8)
    for place in range(len(palette)):
        state, key = random_bits(state)
        palette[place] = (np.int64(key >> np.uint64(32)) * colors) >> 32
    slots = 0
    for site in range(sites if graph.plain and colors > 2 else 0):
        slots = max(slots, int(np.int64(graph.starts[site + 1] - graph.starts[site])))
    binned, width = rows > 2 + len(MAGNETIZATION_ROWS), weights.beta * weights.spacing
    passages, places, majorities = 0, np.empty(LANES), np.empty(LANES)
    exact = (energies_of(spins, graph) - weights.lowest) * (1 / weights.spacing)
    store(places, 0, exact)
    for _ in range(sweeps):
        state = _sweep(spins, graph, weights, convert(exact + 0.5, np.float32), slots, palette, noise, state)
        exact = (energies_of(spins, graph) - weights.lowest) * (1 / weights.spacing)
        store(places, 0, exact)
        if rows > 1:
            store(majorities, 0, majority(spins, colors))
        for lane in range(LANES):
            level, group = int(places[lane] + 0.5), lane & (groups - 1)
            if (level <= weights.cold_end and headings[lane] <= 0) or (
                level >= weights.hot_end and headings[lane] >= 0
            ):
                passages += headings[lane] != 0
                headings[lane] = 1 if level <= weights.cold_end and headings[lane] <= 0 else -1
            if rows == 1:
                sums[group, 0, level] += 1
                continue
            m = (colors * majorities[lane] - sites) / (sites * (colors - 1))
            below = min(int(max(places[lane], 0.0)), count - 2) if binned else level
            for node in range(below, below + 1 + binned):
                share = 1.0
                if binned:
                    part, energy = (
                        min(max(places[lane] - below, 0.0), 1.0),
                        weights.lowest + places[lane] * weights.spacing,
                    )
                    upper = math.expm1(-width * part) / math.expm1(-width) if width else part
                    share = (upper if node > below else 1 - upper) * math.exp(weights.logs[node] - weights.logs[level])
                    sums[group, 5, node] += share * energy
                    sums[group, 6, node] += share * energy * energy
                sums[group, 0, node] += share
                sums[group, 1, node] += share * m
                sums[group, 2, node] += share * m**2
                sums[group, 3, node] += share * m**4
                sums[group, 4, node] += share * (headings[lane] > 0)
    return passages, weights.lowest + places * weights.spacing
