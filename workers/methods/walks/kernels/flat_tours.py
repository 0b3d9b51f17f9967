"""Tours that reach every level of every length about equally often (flatPERM; Prellberg and Krawczyk 2004).

A walk's threshold is the count of the walks of its length and level. Each free neighbour of the tip makes a child.
One whose weight is the share r < 1 of its threshold survives with probability r, and its weight is divided by r. Any
other survives as it is, so a heavy walk branches in every direction, and no two of its copies take the same step. The
expected weight is kept whatever the thresholds are.

Every child's contacts are needed before it is chosen. So these tours use no `Walker`, but a dense grid in which each
cell counts its sticky neighbours. That makes them about three times as fast.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import lean, lean_inlined, random_unit
from workers.methods.walks.kernels.excursions import Excursions, launch
from workers.methods.walks.kernels.grid import Grid
from workers.methods.walks.kernels.level_tally import STEPS, SURVIVORS, TOUR, LevelTally, deposit
from workers.methods.walks.kernels.measures import add_moments, add_scaled, empty_moments
from workers.methods.walks.kernels.tour_tally import TourTally
from workers.methods.walks.kernels.walker import keep_if_best, observe
from workers.targets.sites import ORIGIN, coordinates, pack
from workers.targets.walks import CLEAR_OF_WALL, FIRST_STEP, Couplings, Walks

_OCCUPIED = 128
_LEAST_THRESHOLD = 1e-300
_NODE = np.dtype(
    [
        ("weights", "f8", (8,)),
        ("around", "u4", (8,)),
        ("directions", "u1", (8,)),
        ("residual", "f8"),
        ("cell", "u4"),
        ("waiting", "i4"),
        ("contacts", "i4"),
        ("visits", "i4"),
        ("layer", "i4"),
        ("row", "u4"),
    ],
    align=True,
)
"""The walk at one length, with the cells `around` its tip, and the children that are `waiting` to be grown."""


class Brancher(NamedTuple):
    """A tour under construction, with the lattice and weights that its kernels need. Names are as in a `Walker`."""

    moves: Ints
    offsets: Ints
    """By direction, between cells."""
    rises: Ints
    neighbours: int
    alternates: bool
    side: int
    metric: tuple[float, float]
    layer_height: float
    step_weights: Floats
    """With the usual growth of a step taken out."""
    step_residuals: Floats
    residual_beta: float
    sticky: Ints
    grid: Ints
    """By cell, its sticky neighbours, plus `_OCCUPIED` if it is."""
    positions: Ints
    moments: Floats
    nodes: NDArray[Any]
    best: Ints


class Flattening(NamedTuple):
    """The thresholds."""

    totals: Floats
    """[length, level] is the weight that so many `tours` brought there. Where it is 0, every walk survives."""
    tours: float
    learns: bool
    """Whether `totals` is the very array to which the present tours add, so that they count among `tours`."""
    by_visits: bool
    work_limit: int
    """Thresholds double whenever a tour has made this many more steps, which bounds its work."""


def new_brancher(walks: Walks, steering: Couplings) -> Brancher:
    lattice, residual, grid = walks.lattice, walks.couplings.less(steering), Grid(walks.lattice, walks.steps)
    nodes = np.zeros(walks.steps + 1, _NODE)
    nodes["row"][0] = 8 * FIRST_STEP
    return Brancher(
        pack(lattice.moves),
        grid.offsets,
        lattice.rises,
        lattice.neighbours,
        lattice.alternates,
        walks.side,
        lattice.metric,
        lattice.layer_height,
        np.exp(walks.step_log_weights(steering)).ravel() / walks.growth(steering),
        walks.step_log_weights(residual).ravel(),
        float(residual.beta),
        walks.sticky,
        np.zeros(grid_cells(walks), np.uint8),
        np.full(walks.steps + 1, ORIGIN),
        empty_moments(walks),
        nodes,
        np.full(walks.steps + 2, -1),
    )


def grid_cells(walks: Walks) -> int:
    return walks.side**3 if walks.side else Grid(walks.lattice, walks.steps).wrapped_cells


@lean
def grow_tours(
    walker: Brancher, flat: Flattening, excursions: Excursions, tally: TourTally, levels: LevelTally, state: np.uint64
) -> None:
    steps, counters, nodes = len(walker.nodes) - 1, levels.counters, walker.nodes
    for _ in range(len(tally.log_weights)):
        counters[TOUR] += 1
        tally.log_weights[counters[SURVIVORS]] = -math.inf
        length = longest = work = 0
        weight, limit, tours = 1.0, flat.work_limit, flat.tours + flat.learns * counters[TOUR]
        while True:
            node, values = nodes[np.uint64(length)], observe(walker, length)
            if length < steps:
                add_scaled(tally.sums[np.uint64(length)], weight, node["residual"], values)
                _occupy(walker, length)
                state = _branch(walker, flat, levels.found, length, weight, tours, state)
            else:
                keep_if_best(walker)
                level = int(np.int64(node["visits"] if flat.by_visits else node["contacts"]))
                if level <= excursions.gate:
                    state = deposit(tally, levels, level, weight, node["residual"], values, walker.positions, state)
                    if excursions.launches:
                        state = launch(excursions, tally, levels, walker.positions, level, weight, state)
                length -= 1
            while length >= 0 and nodes[np.uint64(length)]["waiting"] == 0:
                _vacate(walker, length)
                length -= 1
            if length < 0:
                break
            weight, length, work = _next_child(walker, length), length + 1, work + 1
            longest = max(longest, length)
            if work == limit:
                limit, tours = limit + flat.work_limit, tours / 2
        tally.ends[longest] += 1
        counters[STEPS] += work
        counters[SURVIVORS] += tally.log_weights[counters[SURVIVORS]] > -math.inf


@lean_inlined
def _first_exit(walker: Brancher, length: int) -> Any:
    return np.uint64(walker.neighbours * (length & walker.alternates))


@lean_inlined
def _occupy(walker: Brancher, length: int) -> None:
    node, sticky, first = walker.nodes[np.uint64(length)], walker.sticky[np.uint64(length)], _first_exit(walker, length)
    side = walker.side
    walker.grid[node["cell"]] += _OCCUPIED
    for way in range(np.uint64(walker.neighbours)):
        if side:
            x, y, z = coordinates(walker.positions[length] + walker.moves[first + way])
            cell = x % side + side * (y % side + side * (z % side))
        else:
            cell = node["cell"] + walker.offsets[first + way] & len(walker.grid) - 1
        node["around"][way] = cell
        walker.grid[np.uint64(cell)] += sticky


@lean_inlined
def _vacate(walker: Brancher, length: int) -> None:
    node, sticky = walker.nodes[np.uint64(length)], walker.sticky[np.uint64(length)]
    walker.grid[node["cell"]] -= _OCCUPIED
    for way in range(np.uint64(walker.neighbours)):
        walker.grid[node["around"][way]] -= sticky


@lean_inlined
def _branch(
    walker: Brancher, flat: Flattening, found: Floats, length: int, weight: float, tours: float, state: np.uint64
) -> np.uint64:
    """Choose the children that survive. One random number serves them all, which keeps their number steady."""
    state, credit = random_unit(state)
    node, count, first = walker.nodes[np.uint64(length)], np.uint64(0), _first_exit(walker, length)
    share = 1 / tours
    totals, arrivals = flat.totals[np.uint64(length + 1)], found[np.uint64(length + 1)]
    for way in range(np.uint64(walker.neighbours)):
        # Blocked steps go through the same sums with no weight, because a branch here would be a coin toss.
        is_free = walker.grid[node["around"][way]] < _OCCUPIED
        child = weight * walker.step_weights[node["row"] + first + way] * is_free
        if flat.by_visits:
            level = np.uint64(node["visits"] + (node["layer"] + walker.rises[first + way] == 0))
        else:
            # A tip that is shut in may have a contact more than any whole walk.
            level = np.uint64(min(node["contacts"] + _new_contacts(walker, length, way), len(totals) - 1))
        arrivals[level] += child
        kept = max(child, totals[level] * share, _LEAST_THRESHOLD)
        credit += child / kept
        node["directions"][count], node["weights"][count] = way, kept
        count, credit = count + np.uint64(credit >= 1), credit - (credit >= 1)
    node["waiting"] = count
    return state


@lean_inlined
def _new_contacts(walker: Brancher, length: int, way: Any) -> Any:
    sticky = np.int64(walker.grid[walker.nodes[np.uint64(length)]["around"][way]])
    return (sticky - walker.sticky[np.uint64(length)]) * walker.sticky[np.uint64(length + 1)]


@lean_inlined
def _next_child(walker: Brancher, length: int) -> Any:
    """Take the step of a child that waits, and give its weight."""
    node, child = walker.nodes[np.uint64(length)], walker.nodes[np.uint64(length + 1)]
    node["waiting"] -= 1
    way = np.uint64(node["directions"][np.uint64(node["waiting"])])
    direction, contacts = _first_exit(walker, length) + way, _new_contacts(walker, length, way)
    position, layer = (
        walker.positions[np.uint64(length)] + walker.moves[direction],
        node["layer"] + walker.rises[direction],
    )
    walker.positions[np.uint64(length + 1)], child["cell"], child["layer"] = position, node["around"][way], layer
    child["contacts"], child["visits"] = node["contacts"] + contacts, node["visits"] + (layer == 0)
    child["residual"] = (
        node["residual"] + walker.step_residuals[node["row"] + direction] + walker.residual_beta * contacts
    )
    child["row"] = 8 * (min(max(layer, 0), CLEAR_OF_WALL) * (FIRST_STEP + 1) + np.int64(direction))
    if len(walker.moments):
        add_moments(walker.moments, length + 1, position, walker.metric)
    return node["weights"][np.uint64(node["waiting"])]
