"""Exact answers, by listing every walk. This shares nothing with the samplers, not even their lattices."""

import math
from functools import cache

import numpy as np

AXES = [(1, 0), (-1, 0), (0, 1), (0, -1)]
HEIGHT = math.sqrt(3) / 2
MOVES = {
    "square": AXES,
    "king": [*AXES, (1, 1), (1, -1), (-1, 1), (-1, -1)],
    "triangular": [*AXES, (1, -1), (-1, 1)],
    "cubic": [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)],
    # A cell and which of its two sites; from the second, the moves are reversed.
    "honeycomb": [(0, 0, 1), (-1, 0, 1), (0, -1, 1)],
}
AXES_IN_SPACE = {
    "triangular": [(1, 0), (0.5, HEIGHT)],
    "honeycomb": [(2 * HEIGHT, 0), (HEIGHT, 1.5), (HEIGHT, 0.5)],
}


@cache
def every_walk(lattice, steps, torus):
    """For each length from 1: the squared extension, squared radius of gyration and contacts of each walk."""
    moves = np.array(MOVES[lattice], np.int8)
    axes = np.array(AXES_IN_SPACE.get(lattice, np.eye(moves.shape[1])))

    def names(sites):
        return (sites % (torus or 100)) @ (100 ** np.arange(moves.shape[1], dtype=np.int32))

    walks, contacts, table = np.zeros((1, 1, moves.shape[1]), np.int8), np.zeros(1, int), []
    for length in range(steps + 1):
        around = walks[:, -1:] + moves * np.int8(-1 if lattice == "honeycomb" and length % 2 else 1)
        taken = (names(around)[:, :, None] == names(walks)[:, None]).any(axis=-1)
        if length:
            contacts = contacts + taken.sum(axis=1) - 1
            points = walks @ axes
            table.append(((points[:, -1] ** 2).sum(axis=1), points.var(axis=1).sum(axis=1), contacts))
        if length < steps:
            parent, move = np.nonzero(~taken)
            walks, contacts = np.concatenate([walks[parent], around[parent, move, None]], axis=1), contacts[parent]
    return table


def exact_series(lattice, steps, beta=0.0, torus=None):
    rows = []
    for extension, gyration, contacts in every_walk(lattice, steps, torus):
        largest = (beta * contacts).max()
        weights = np.exp(beta * contacts - largest)
        rows.append(
            {
                "log_z": largest + math.log(weights.sum()),
                "mean_squared_extension": np.average(extension, weights=weights),
                "mean_squared_radius_of_gyration": np.average(gyration, weights=weights),
                "mean_contacts": np.average(contacts, weights=weights),
            }
        )
    return rows


def exact(job, estimates):
    """The exact values of those of a result's `estimates` that are not derived from others."""
    answers = exact_series(job.get("lattice", "square"), job["steps"], job.get("beta", 0.0), job.get("torus"))[-1]
    return {name: value for name, value in answers.items() if name in estimates}
