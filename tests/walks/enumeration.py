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
    # The first step may be along x, as in the manual.
    "honeycomb": [(1.5, -HEIGHT), (1.5, HEIGHT), (1, 0)],
}


@cache
def every_walk(lattice, steps, torus, sequence=None, has_wall=False):
    """For each length from 1, a table with a row for each walk."""
    moves = np.array(MOVES[lattice], np.int8)
    axes = np.array(AXES_IN_SPACE.get(lattice, np.eye(moves.shape[1])))
    sticky = np.array([letter == "H" for letter in sequence or "H" * (steps + 1)])

    def names(sites):
        return (sites % (torus or 100)) @ (100 ** np.arange(moves.shape[1], dtype=np.int32))

    walks, contacts, tables = np.zeros((1, 1, moves.shape[1]), np.int8), np.zeros(1, int), []
    for length in range(steps + 1):
        around = walks[:, -1:] + moves * np.int8(-1 if lattice == "honeycomb" and length % 2 else 1)
        meets = names(around)[:, :, None] == names(walks)[:, None]
        if length:
            contacts = contacts + sticky[length] * (meets[:, :, :-2] & sticky[: length - 1]).sum(axis=(1, 2))
            points, bonds = walks @ axes, np.diff(walks, axis=1)
            tables.append(
                {
                    "mean_squared_extension": (points[:, -1] ** 2).sum(axis=1),
                    "mean_squared_radius_of_gyration": points.var(axis=1).sum(axis=1),
                    "mean_contacts": contacts,
                    "mean_wall_visits": (np.abs(points[:, 1:, -1]) < 1e-9).sum(axis=1),
                    "mean_end_height": points[:, -1, -1],
                    "straight": (bonds[:, 1:] == bonds[:, :-1]).all(axis=-1).sum(axis=1),
                }
            )
        if length < steps:
            parent, move = np.nonzero(~meets.any(axis=-1) & ~(has_wall & ((around @ axes)[..., -1] < -1e-9)))
            walks, contacts = np.concatenate([walks[parent], around[parent, move, None]], axis=1), contacts[parent]
    return tables


def weighted_walks(job):
    """For each length from 1, the table of all walks of this job, and their log weights."""
    steps = job.get("steps") or len(job["sequence"]) - 1
    tables = every_walk(job.get("lattice", "square"), steps, job.get("torus"), job.get("sequence"), "wall" in job)
    fields = {"beta": "mean_contacts", "wall": "mean_wall_visits", "force": "mean_end_height", "stiffness": "straight"}
    return [(table, sum(job.get(field, 0.0) * table[name] for field, name in fields.items())) for table in tables]


def averages(table, log_weights, beta):
    weights = np.exp(log_weights - log_weights.max())
    means = {name: np.average(column, weights=weights) for name, column in table.items() if name != "straight"}
    variance = np.average((table["mean_contacts"] - means["mean_contacts"]) ** 2, weights=weights)
    means = {name: 0.0 if abs(value) < 1e-12 else value for name, value in means.items()}
    return {"log_z": log_weights.max() + math.log(weights.sum()), **means, "heat_capacity": beta**2 * variance}


def exact_series(job):
    return [averages(table, log_weights, job.get("beta", 0.0)) for table, log_weights in weighted_walks(job)]


def exact(job, estimates):
    """The exact values of those of a result's `estimates` that are not derived from others."""
    return {name: value for name, value in exact_series(job)[-1].items() if name in estimates}
