"""The NumPy back end of `rosenbluth`. It shares no sampling code with the kernels, and so cross-checks them.

All walks take each step together, as the columns of arrays from which the dead are dropped. A site is tested against
the walk's whole past, which needs no grid but takes time in proportion to the square of the length.
"""

import math

import numpy as np

from workers.arrays import Floats, Ints
from workers.methods.walks.tally import Batch, series_lengths
from workers.stats.weights import Weights
from workers.targets.lattices import GYRATION, Walks


def grow_arrays(walks: Walks, method: str, size: int, drawn: int, rng: np.random.Generator) -> Batch:
    lattice = walks.lattice
    rows = {length: row for row, length in enumerate(series_lengths(walks.steps).tolist())}
    log_z, extension, survival = np.full(len(rows), -np.inf), np.zeros(len(rows)), np.zeros(len(rows))
    moves = np.ascontiguousarray(lattice.moves.T)
    # The walks' tips (3, n), and the numbers of their sites and the directions of their steps, (length, n).
    tips, route = np.zeros((3, size), np.int64), np.zeros((0, size), np.uint8)
    around = _neighbours(walks, tips, lattice.exits(0))
    past, occupied = np.zeros((1, size), around.dtype), np.zeros(around.shape, bool)
    log_weights, contacts, squares = np.zeros((3, size))
    for length in range(1, walks.steps + 1):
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
        tips = tips.take(alive, axis=1) + moves.take(directions, axis=1)
        past = np.vstack([past.take(alive, axis=1), around.take(chosen[alive])])
        route = np.vstack([route.take(alive, axis=1), directions.astype(np.uint8)])
        around = _neighbours(walks, tips, lattice.exits(length))
        occupied = (past == around[:, None]).any(axis=1)
        touched = occupied.sum(axis=0, dtype=np.uint8) - 1.0
        log_weights = log_weights[alive] + np.log(counts[alive], dtype=float) + walks.beta * touched
        contacts, squares = contacts[alive] + touched, np.rint(((lattice.basis @ tips.astype(float)) ** 2).sum(axis=0))
        if not len(alive):
            route = np.zeros((walks.steps, 0), np.uint8)
            break
        if (row := rows.get(length)) is not None:
            weights, survival[row] = Weights(log_weights), len(alive) / size
            log_z[row], extension[row] = weights.log_mean + math.log(survival[row]), weights.average(squares)
    gyration = _points(walks, route).var(axis=1).sum(axis=-1) if GYRATION in walks.observables else 0 * squares
    values, paths = np.stack([squares, gyration, contacts]), _points(walks, route[:, :drawn])
    return Batch(size, log_weights, values, (log_z, extension, survival), paths, log_weights[:drawn])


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
