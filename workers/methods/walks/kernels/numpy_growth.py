"""The NumPy back end of `rosenbluth`. It shares no sampling code with the kernels, and so cross-checks them.

All walks take each step together, as the columns of arrays from which the dead are dropped. A site is tested against
the walk's whole past, which needs no grid but takes time in proportion to the square of the length.
"""

import math

import numpy as np

from workers.arrays import Floats, Ints
from workers.methods.walks.tally import Batch, Conformation, series_lengths
from workers.stats.weights import Weights
from workers.targets.walks import CLEAR_OF_WALL, CONTACTS, FIRST_STEP, GYRATION, OBSERVABLES, Walks


def grow_arrays(walks: Walks, method: str, size: int, drawn: int, rng: np.random.Generator) -> Batch:
    lattice, step_log_weights = walks.lattice, walks.step_log_weights(walks.couplings)
    rows = {length: row for row, length in enumerate(series_lengths(walks.steps).tolist())}
    log_z, means, survival = np.full(len(rows), -np.inf), np.zeros((walks.width, len(rows))), np.zeros(len(rows))
    moves, sticky = np.ascontiguousarray(lattice.moves.T), walks.sticky.astype(bool)
    # The walks' tips (3, n), and the numbers of their sites and the directions of their steps, (length, n).
    tips, route = np.zeros((3, size), np.int64), np.zeros((0, size), np.uint8)
    around = _neighbours(walks, tips, lattice.exits(0))
    past, occupied = np.zeros((1, size), around.dtype), np.zeros(around.shape, bool)
    log_weights, values = np.zeros(size), np.zeros((len(OBSERVABLES), size))
    layers, centres = np.zeros(size, np.int64), np.zeros((lattice.dimensions, size))
    for length in range(1, walks.steps + 1):
        if walks.has_wall:
            occupied |= layers + lattice.rises[lattice.exits(length - 1), None] < 0
        allowed = ~occupied if method == "rosenbluth" else np.ones(around.shape, bool)
        if method == "non_reversing" and length > 1:
            allowed = around != past[-2]
        counts = allowed.sum(axis=0, dtype=np.uint8)
        skip, choice = (rng.random(len(counts)) * counts).astype(np.int8), np.zeros(len(counts), np.intp)
        for open_here in allowed[:-1]:
            skip -= open_here
            choice += skip >= 0
        chosen = choice * len(counts) + np.arange(len(counts))
        alive = np.flatnonzero(~occupied.take(chosen))
        directions = lattice.exits(length - 1)[choice[alive]]
        log_weights, layers = log_weights[alive] + np.log(counts[alive], dtype=float), layers[alive]
        if not walks.steps_are_alike:
            previous = route[-1, alive] if length > 1 else FIRST_STEP
            log_weights += step_log_weights[layers.clip(0, CLEAR_OF_WALL), previous, directions]
        tips, layers = tips.take(alive, axis=1) + moves.take(directions, axis=1), layers + lattice.rises[directions]
        past = np.vstack([past.take(alive, axis=1), around.take(chosen[alive])])
        route = np.vstack([route.take(alive, axis=1), directions.astype(np.uint8)])
        around = _neighbours(walks, tips, lattice.exits(length))
        meetings = past == around[:, None]
        occupied, values = meetings.any(axis=1), values.take(alive, axis=1)
        if not len(alive):
            route = np.zeros((walks.steps, 0), np.uint8)
            break
        extension, gyration, contacts, visits, height, squared_contacts = values
        if walks.counts_contacts and sticky[length]:
            touched = meetings[:, : length - 1][:, sticky[: length - 1]].any(axis=1).sum(axis=0)
            log_weights += walks.beta * touched
            contacts += touched
            squared_contacts[:] = contacts**2
        points = lattice.basis @ tips.astype(float)
        extension[:], height[:] = np.rint((points**2).sum(axis=0)), points[-1]
        visits += layers == 0
        if GYRATION in walks.observables:
            # Welford's update of a variance.
            offsets = points - centres.take(alive, axis=1)
            gyration[:] = (gyration + (offsets**2).sum(axis=0) / (length + 1)) * length / (length + 1)
            centres = points - offsets * length / (length + 1)
        if (row := rows.get(length)) is not None:
            weights, survival[row] = Weights(log_weights), len(alive) / size
            log_z[row] = weights.log_mean + math.log(survival[row])
            means[:, row] = weights.average(values[: walks.width])
    best = None
    if walks.sequence and len(log_weights):
        contacts = values[OBSERVABLES.index(CONTACTS)]
        best = Conformation(int(contacts.max()), _points(walks, route[:, [contacts.argmax()]])[0])
    paths = _points(walks, route[:, :drawn])
    return Batch(log_weights, values[: walks.width], values[0], (log_z, means, survival), paths, best)


def _neighbours(walks: Walks, tips: Ints, exits: Ints) -> Ints:
    """The numbers of the sites next to the `tips`, (exits, n), in the narrowest type, since comparing them is most
    of the work. The origin is 0."""
    lattice, moves = walks.lattice, walks.lattice.moves[exits]
    if walks.side:
        sites = (tips + moves[:, :, None]) % walks.side
        numbers = sites[:, 0] + walks.side * (sites[:, 1] + walks.side * sites[:, 2])
        return numbers.astype(np.min_scalar_type(-(walks.side**3)))
    side = 2 * walks.steps + 3
    x, y, z = strides = side ** np.arange(lattice.dimensions) @ np.array(lattice.to_cells)
    narrow = np.min_scalar_type(-(side**lattice.dimensions))
    return (x * tips[0] + y * tips[1] + z * tips[2]).astype(narrow) + (moves @ strides).astype(narrow)[:, None]


def _points(walks: Walks, route: Ints) -> Floats:
    """The walks in space: shape (n, steps + 1, dimensions)."""
    steps = np.pad(walks.lattice.moves[route.T], ((0, 0), (1, 0), (0, 0)))
    return steps.cumsum(axis=1) @ walks.lattice.basis.T
