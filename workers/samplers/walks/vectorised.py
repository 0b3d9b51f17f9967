"""The NumPy back end of `growth`. It shares no code with the kernels, and so cross-checks them.

All walks take each step together. A site is tested against the walk's whole past, which needs no grid but takes
time in proportion to the square of the length.
"""

import math

import numpy as np
from scipy.special import logsumexp

from workers.arrays import Ints
from workers.models.lattices import GYRATION, Walks
from workers.models.sites import ORIGIN, pack, unpack
from workers.samplers.walks.tally import Batch, series_lengths


def grow_arrays(walks: Walks, method: str, size: int, drawn: int, rng: np.random.Generator) -> Batch:
    lattice, moves = walks.lattice, pack(walks.lattice.moves)
    lengths = series_lengths(walks.steps)
    rows = {length: row for row, length in enumerate(lengths.tolist())}
    log_z, extension, survival = np.full(len(rows), -np.inf), np.zeros(len(rows)), np.zeros(len(rows))

    def keys(positions: Ints) -> Ints:
        return pack(unpack(positions) % walks.side) if walks.side else positions

    def neighbours(length: int) -> tuple[Ints, Ints]:
        """The positions next to each tip, (neighbours, walks), and which are occupied."""
        around = path[-1] + moves[lattice.exits(length), None]
        return around, np.array([(past == key).any(axis=0) for key in keys(around)])

    path = np.full((1, size), ORIGIN)
    past, log_weights, contacts, squares = keys(path), np.zeros(size), np.zeros(size), np.zeros(size)
    around, occupied = neighbours(0)
    for length in range(1, walks.steps + 1):
        if method == "rosenbluth":
            allowed = ~occupied
        else:
            allowed = around != path[-2] if method == "non_reversing" and length > 1 else np.ones(around.shape, bool)
        counts = allowed.sum(axis=0)
        choice = (allowed.cumsum(axis=0) <= rng.random(len(counts)) * counts).sum(axis=0) % len(around)
        alive = np.flatnonzero(~occupied[choice, np.arange(len(counts))])
        tips = around[choice[alive], alive]
        path = np.vstack([path[:, alive], tips])
        past = np.vstack([past[:, alive], keys(tips)]) if walks.side else path
        if not len(alive):
            return Batch(
                size, np.empty(0), np.empty((3, 0)), (log_z, extension, survival), _no_paths(walks), np.empty(0)
            )
        around, occupied = neighbours(length)
        touched = occupied.sum(axis=0) - 1
        log_weights = log_weights[alive] + np.log(counts[alive]) + walks.beta * touched
        contacts = contacts[alive] + touched
        if (row := rows.get(length)) is not None:
            squares = np.rint(((unpack(tips) @ lattice.basis.T) ** 2).sum(axis=-1))
            total = logsumexp(log_weights)
            log_z[row], survival[row] = total - math.log(size), len(alive) / size
            extension[row] = (np.exp(log_weights - total) * squares).sum()

    points = unpack(path.T if GYRATION in walks.observables else path.T[:drawn]) @ lattice.basis.T
    gyration = points.var(axis=1).sum(axis=-1) if GYRATION in walks.observables else np.zeros(len(squares))
    values = np.stack([squares, gyration, contacts])
    return Batch(size, log_weights, values, (log_z, extension, survival), points[:drawn], log_weights[:drawn])


def _no_paths(walks: Walks) -> np.typing.NDArray[np.float64]:
    return np.empty((0, walks.steps + 1, walks.lattice.dimensions))
