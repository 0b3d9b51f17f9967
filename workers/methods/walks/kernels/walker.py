"""One walk that grows and shrinks at its tip, on any lattice: the steps that growth samplers are made of.

It takes one step at a time, among the free sites. Its look-ahead weight, `look_ahead`, is the sum of the guide's
values for those sites, and predicts how much weight the walk will go on to gain.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import lean_inlined, random_bits
from workers.core import cost
from workers.methods.walks.kernels.guide import Guide, oriented_moves
from workers.targets.lattices import GYRATION, Walks
from workers.targets.sites import ORIGIN, empty_table, extension, find, gyration, site_key

WEIGHT, WEIGHTED_EXTENSION, LOG_UNIT = range(3)
"""The columns of a series' sums, which have a row for each length."""

_CHOICE = np.dtype([("target", "u2"), ("turn", "u1"), ("value", "u1")])
_NODE = np.dtype(
    [
        ("running", "u2", (8,)),
        ("look_ahead", "u2"),
        ("context", "u2"),
        ("slot", "u4"),
        ("contacts", "u4"),
        ("frame", "u1"),
    ],
    align=True,
)
"""The walk at one length. `running` adds up the values of the directions, and ends at `look_ahead`."""


class Walker(NamedTuple):
    """A walk under construction, with the lattice and guide that its kernels need."""

    choices: NDArray[Any]
    """[context × 8 + direction], which is how kernels number the guide's edges."""
    moves: Ints
    """[frame × 8 + direction], packed."""
    products: Ints
    boltzmann: Floats
    """The part of the weight that steers the sampler, by the number of new contacts."""
    residual_beta: float
    """The rest of beta, which is applied only to what is measured."""
    neighbours: int
    side: int
    metric: tuple[float, float]
    avoids_collisions: bool
    """Whether to choose among free sites only. Otherwise a collision is fatal."""
    wants_gyration: bool
    table: Ints
    positions: Ints
    nodes: NDArray[Any]


def edge_numbers(walks: Walks, guide: Guide) -> Ints:
    graph = guide.graph(walks)
    return graph.source * 8 + graph.directions


def new_walker(walks: Walks, guide: Guide, steering_beta: float, avoids_collisions: bool = True) -> Walker:
    lattice, graph = walks.lattice, guide.graph(walks)
    choices, edges = np.zeros(8 * (graph.target.max() + 1), _CHOICE), edge_numbers(walks, guide)
    choices["target"][edges], choices["turn"][edges], choices["value"][edges] = graph.target, graph.turn, guide.values
    return Walker(
        choices,
        oriented_moves(lattice),
        lattice.products.astype(np.uint8, order="C"),
        np.exp(steering_beta * np.arange(lattice.neighbours)),
        float(walks.beta - steering_beta),
        lattice.neighbours,
        walks.side,
        lattice.metric,
        avoids_collisions,
        GYRATION in walks.observables,
        empty_table(walks.steps),
        np.full(walks.steps + 1, ORIGIN),
        np.zeros(walks.steps + 1, _NODE),
    )


def step_cost(walks: Walks) -> float:
    """Nanoseconds for one step of a `Walker`."""
    return cost.GUIDED_CHOICE + walks.lattice.neighbours * (cost.TORUS_SITE_LOOKUP if walks.side else cost.SITE_LOOKUP)


def empty_sums(steps: int) -> Floats:
    return np.zeros((steps + 1, 3))


@lean_inlined
def begin(walker: Walker) -> None:
    """Occupy the origin."""
    key, origin = site_key(ORIGIN, walker.side), walker.nodes[0]
    walker.table[find(walker.table, key)], origin["look_ahead"] = key, 0
    for direction in range(walker.neighbours):
        origin["look_ahead"] += walker.choices[direction]["value"]
        origin["running"][direction] = origin["look_ahead"]


@lean_inlined
def choose(walker: Walker, length: int, state: np.uint64) -> tuple[np.uint64, Any, float]:
    """Draw the next edge of the walk at `length`, which must not be trapped. Also gives 1 / its probability."""
    node = walker.nodes[np.uint64(length)]
    state, bits = random_bits(state)
    ticket, edge = (bits >> np.uint64(16)) * node["look_ahead"] >> np.uint64(48), np.uint64(8 * node["context"])
    for direction in range(7):
        edge += np.uint64((direction < walker.neighbours) & (node["running"][direction] <= ticket))
    return state, edge, node["look_ahead"] / walker.choices[edge]["value"]


@lean_inlined
def place(walker: Walker, length: int, edge: Any) -> float:
    """Add the step `edge` to the walk at `length`. Gives its Boltzmann factor, or 0 if it collides."""
    node, child, choice = walker.nodes[np.uint64(length)], walker.nodes[np.uint64(length + 1)], walker.choices[edge]
    position = walker.positions[np.uint64(length)] + walker.moves[np.uint64(8 * node["frame"] + (edge & 7))]
    key = site_key(position, walker.side)
    slot = find(walker.table, key)
    if walker.table[slot]:
        return 0.0
    frame, context = walker.products[node["frame"], choice["turn"]], choice["target"]
    look_ahead, contacts = 0, -1
    for direction in range(walker.neighbours):
        neighbour = site_key(position + walker.moves[np.uint64(8 * frame + direction)], walker.side)
        occupied = walker.table[find(walker.table, neighbour)] != 0
        look_ahead += walker.choices[np.uint64(8 * context + direction)]["value"] * (
            1 - (occupied & walker.avoids_collisions)
        )
        contacts += occupied
        child["running"][np.uint64(direction)] = look_ahead
    walker.table[slot], walker.positions[np.uint64(length + 1)] = key, position
    child["slot"], child["frame"], child["context"] = slot, frame, context
    child["look_ahead"], child["contacts"] = look_ahead, node["contacts"] + contacts
    return walker.boltzmann[np.uint64(contacts)]


@lean_inlined
def retreat(walker: Walker, tip: int, length: int) -> int:
    """Shorten the walk from `tip` to at most `length` steps, and give its new length."""
    while tip > length:
        walker.table[walker.nodes[np.uint64(tip)]["slot"]] = 0
        tip -= 1
    return tip


@lean_inlined
def observe(walker: Walker) -> tuple[float, float, float]:
    """The observables of a walk of full length; the radius of gyration only if it is wanted."""
    shape = gyration(walker.positions, walker.metric) if walker.wants_gyration else 0.0
    return extension(walker.positions[-1], walker.metric), shape, float(walker.nodes[-1]["contacts"])


@lean_inlined
def record(walker: Walker, sums: Floats, length: int, weight: float) -> None:
    """Enter the walk at `length` in the series."""
    row = sums[np.uint64(length)]
    if walker.residual_beta != 0:
        log_factor = walker.residual_beta * walker.nodes[length]["contacts"]
        if log_factor > row[LOG_UNIT] or row[WEIGHT] == 0:
            shrink = math.exp(min(0.0, row[LOG_UNIT] - log_factor))
            row[WEIGHT] *= shrink
            row[WEIGHTED_EXTENSION] *= shrink
            row[LOG_UNIT] = log_factor
        weight *= math.exp(log_factor - row[LOG_UNIT])
    row[WEIGHT] += weight
    row[WEIGHTED_EXTENSION] += weight * extension(walker.positions[np.uint64(length)], walker.metric)
