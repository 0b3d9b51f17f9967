"""One walk that grows and shrinks at its tip, on any lattice: the steps that growth samplers are made of.

It takes one step at a time, among the free sites. Its look-ahead weight, `look_ahead`, is the sum over those sites of
the guide's value times the step's own weight, and predicts how much weight the walk will go on to gain.

A walk's weight has two parts. One steers the sampler. The other, the residual, is applied only to what is measured.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import lean_inlined, random_unit
from workers.core import cost
from workers.methods.walks.kernels.guide import Guide, oriented_moves
from workers.methods.walks.kernels.measures import (
    Values,
    add_moments,
    add_scaled,
    empty_moments,
    gyration_at,
)
from workers.methods.walks.tally import Conformation
from workers.targets.sites import ORIGIN, empty_table, extension, find, site_key, unpack
from workers.targets.walks import CLEAR_OF_WALL, FIRST_STEP, Couplings, Walks

_CHOICE = np.dtype([("target", "u2"), ("turn", "u1"), ("value", "u1")])
_NODE = np.dtype(
    [
        ("running", "f8", (8,)),
        ("look_ahead", "f8"),
        ("residual", "f8"),
        ("slot", "u4"),
        ("contacts", "u4"),
        ("visits", "u4"),
        ("layer", "i4"),
        ("context", "u2"),
        ("row", "u2"),
        ("frame", "u1"),
    ],
    align=True,
)
"""The walk at one length. `running` adds up the chances of the directions, and ends at `look_ahead`. `row` is where
the weights of its next step begin in their tables."""


class Walker(NamedTuple):
    """A walk under construction, with the lattice, weights and guide that its kernels need."""

    choices: NDArray[Any]
    """[context × 8 + direction], which is how kernels number the guide's edges."""
    moves: Ints
    """[frame × 8 + direction], packed."""
    headings: Ints
    """[frame × 8 + direction] is the direction on the lattice."""
    rises: Ints
    """By heading."""
    products: Ints
    step_weights: Floats
    """[row + heading], the part that steers."""
    step_residuals: Floats
    """[row + heading], the log of the rest."""
    boltzmann: Floats
    """The part that steers, by the number of new contacts."""
    residual_beta: float
    sticky: Ints
    neighbours: int
    side: int
    metric: tuple[float, float]
    layer_height: float
    avoids_collisions: bool
    """Whether to choose among free sites only. Otherwise a collision, with the walk or the wall, is fatal."""
    table: Ints
    sticky_slots: Ints
    """By occupied slot of the table, whether its site can make contacts."""
    positions: Ints
    moments: Floats
    nodes: NDArray[Any]
    best: Ints
    """The most contacts of a whole walk so far, and then its positions."""


def edge_numbers(walks: Walks, guide: Guide) -> Ints:
    graph = guide.graph(walks)
    return graph.source * 8 + graph.directions


def new_walker(walks: Walks, guide: Guide, steering: Couplings, avoids_collisions: bool = True) -> Walker:
    lattice, graph, residual = walks.lattice, guide.graph(walks), walks.couplings.less(steering)
    choices, edges = np.zeros(8 * (graph.target.max() + 1), _CHOICE), edge_numbers(walks, guide)
    choices["target"][edges], choices["turn"][edges], choices["value"][edges] = graph.target, graph.turn, guide.values
    steered = walks.step_log_weights(steering).ravel()
    step_weights = np.exp(steered if avoids_collisions else np.where(steered == -np.inf, 0.0, steered))
    nodes, table = np.zeros(walks.steps + 1, _NODE), empty_table(walks.steps)
    running = np.cumsum(choices["value"][:8] * step_weights[8 * FIRST_STEP :][:8])
    nodes["row"][0], nodes["running"][0], nodes["look_ahead"][0] = 8 * FIRST_STEP, running, running[-1]
    return Walker(
        choices,
        oriented_moves(lattice),
        np.pad(lattice.turned, ((0, 0), (0, 8 - len(lattice.moves)))).astype(np.uint8).ravel(),
        lattice.rises,
        lattice.products.astype(np.uint8, order="C"),
        step_weights,
        walks.step_log_weights(residual).ravel(),
        np.exp(steering.beta * np.arange(lattice.neighbours)),
        float(residual.beta),
        walks.sticky,
        lattice.neighbours,
        walks.side,
        lattice.metric,
        lattice.layer_height,
        avoids_collisions,
        table,
        np.zeros(len(table), np.uint8),
        np.full(walks.steps + 1, ORIGIN),
        empty_moments(walks),
        nodes,
        np.full(walks.steps + 2, -1),
    )


def best_fold(walks: Walks, best: Ints) -> Conformation | None:
    """Of a sequence, what a `Walker` keeps as its `best`."""
    if not walks.sequence or best[0] < 0:
        return None
    return Conformation(int(best[0]), unpack(best[1:]) @ walks.lattice.basis.T)


def step_cost(walks: Walks) -> float:
    """Nanoseconds for one step of a `Walker`."""
    return cost.GUIDED_CHOICE + walks.lattice.neighbours * (cost.TORUS_SITE_LOOKUP if walks.side else cost.SITE_LOOKUP)


@lean_inlined
def begin(walker: Walker) -> None:
    """Occupy the origin."""
    key = site_key(ORIGIN, walker.side)
    slot = find(walker.table, key)
    walker.table[slot], walker.sticky_slots[slot] = key, walker.sticky[0]


@lean_inlined
def choose(walker: Walker, length: int, state: np.uint64) -> tuple[np.uint64, Any, float]:
    """Draw the next edge of the walk at `length`, which must not be trapped. Also gives the step's own weight over
    its probability."""
    node = walker.nodes[np.uint64(length)]
    state, unit = random_unit(state)
    ticket, edge = unit * node["look_ahead"], np.uint64(8 * node["context"])
    for direction in range(7):
        edge += np.uint64((direction < walker.neighbours) & (node["running"][direction] <= ticket))
    return state, edge, node["look_ahead"] / walker.choices[edge]["value"]


@lean_inlined
def place(walker: Walker, length: int, edge: Any) -> float:
    """Add the step `edge` to the walk at `length`. Gives the weight of its contacts, or 0 if it collides."""
    node, child, choice = walker.nodes[np.uint64(length)], walker.nodes[np.uint64(length + 1)], walker.choices[edge]
    move = np.uint64(8 * node["frame"] + (edge & 7))
    position, heading = walker.positions[np.uint64(length)] + walker.moves[move], walker.headings[move]
    key, residual = site_key(position, walker.side), walker.step_residuals[node["row"] + heading]
    slot = find(walker.table, key)
    if walker.table[slot] or residual == -math.inf:
        return 0.0
    frame, context = walker.products[node["frame"], choice["turn"]], choice["target"]
    layer, sticky = node["layer"] + walker.rises[heading], walker.sticky[np.uint64(length + 1)]
    row = np.uint64(8 * (min(max(layer, 0), CLEAR_OF_WALL) * (FIRST_STEP + 1) + heading))
    look_ahead, touched = 0.0, -np.int64(walker.sticky[np.uint64(length)])
    for direction in range(walker.neighbours):
        move = np.uint64(8 * frame + direction)
        neighbour = find(walker.table, site_key(position + walker.moves[move], walker.side))
        occupied = walker.table[neighbour] != 0
        value = walker.choices[np.uint64(8 * context + direction)]["value"] * (
            1 - (occupied & walker.avoids_collisions)
        )
        look_ahead += value * walker.step_weights[row + walker.headings[move]]
        touched += occupied & walker.sticky_slots[neighbour]
        child["running"][np.uint64(direction)] = look_ahead
    contacts = touched * sticky
    walker.table[slot], walker.sticky_slots[slot], walker.positions[np.uint64(length + 1)] = key, sticky, position
    child["slot"], child["frame"], child["context"], child["row"] = slot, frame, context, row
    child["look_ahead"], child["contacts"] = look_ahead, node["contacts"] + contacts
    child["layer"], child["visits"] = layer, node["visits"] + (layer == 0)
    child["residual"] = node["residual"] + residual + walker.residual_beta * contacts
    if len(walker.moments):
        add_moments(walker.moments, length + 1, position, walker.metric)
    return walker.boltzmann[np.uint64(contacts)]


@lean_inlined
def retreat(walker: Walker, tip: int, length: int) -> int:
    """Shorten the walk from `tip` to at most `length` steps, and give its new length."""
    while tip > length:
        walker.table[walker.nodes[np.uint64(tip)]["slot"]] = 0
        tip -= 1
    return tip


@lean_inlined
def observe(walker: Any, length: int) -> Values:
    """This and `keep_if_best` serve any grower whose fields have the names of a `Walker`'s."""
    node = walker.nodes[np.uint64(length)]
    contacts = float(node["contacts"])
    return (
        extension(walker.positions[np.uint64(length)], walker.metric),
        gyration_at(walker.moments, length, walker.metric),
        contacts,
        float(node["visits"]),
        node["layer"] * walker.layer_height,
        contacts * contacts,
    )


@lean_inlined
def keep_if_best(walker: Any) -> None:
    """Call this on every walk of full length."""
    if walker.nodes[-1]["contacts"] > walker.best[0]:
        walker.best[0] = walker.nodes[-1]["contacts"]
        for site in range(len(walker.positions)):
            walker.best[site + 1] = walker.positions[site]


@lean_inlined
def record(walker: Walker, sums: Floats, length: int, weight: float) -> None:
    """Enter the walk at `length` in the series."""
    add_scaled(sums[np.uint64(length)], weight, walker.nodes[np.uint64(length)]["residual"], observe(walker, length))
