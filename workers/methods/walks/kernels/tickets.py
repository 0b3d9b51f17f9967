"""A guide as a lottery, from which a stride is drawn with two look-ups.

Every context has the same number of tickets, which its edges share by value. An edge's chance is exactly its share.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.methods.walks.kernels.guide import DIRECTION_BITS, MEAN_VALUE, Graph

_TICKETS_BY_EDGE = 3
"""At least, on average in any context, so that rounding the shares adds little to the variance."""
TURN_BITS, ROUTE_BITS, TARGET_BITS = 6, 32, 16
"""From its lowest bits up, an edge's word holds its route, its target and its tickets. A route is the turn, the
directions and a 1."""


class Lottery(NamedTuple):
    """The tables from which strides are drawn."""

    ticket_bits: Any
    owners: Ints
    """[context × 2^`ticket_bits` + ticket] is an edge."""
    edges: Ints
    """Their words."""
    importances: Floats
    """By number of tickets, 1 / their chance."""
    look_ahead: Floats
    """By context, the sum of the values of its edges."""
    part_factors: Floats
    """[edge, j] is 1 / the chance of the edge's first j + 1 steps."""


@lru_cache(maxsize=4)
def lottery(graph: Graph, value_bytes: bytes, parts: int) -> Lottery:
    """Cached, because every chunk of a job needs the same."""
    values = np.frombuffer(value_bytes, np.uint8)
    counts, totals = np.bincount(graph.source), np.bincount(graph.source, values)
    bits = int(_TICKETS_BY_EDGE * counts.max()).bit_length()
    # Every edge gets one ticket, and the rest go by value.
    spare = values * (((1 << bits) - counts) / totals)[graph.source]
    tickets = 1 + np.diff(np.rint(np.cumsum(spare)), prepend=0).astype(np.int64)
    routes = (graph.directions + (1 << DIRECTION_BITS * graph.steps) << TURN_BITS) + graph.turn
    edges = (routes + (graph.target + (tickets << TARGET_BITS) << ROUTE_BITS)).astype(np.uint64)
    part_factors = np.empty((len(tickets), parts))
    for step in range(parts):
        part = graph.directions % (1 << DIRECTION_BITS * (step + 1))
        group = np.cumsum((np.diff(part, prepend=-1) != 0) | (np.diff(graph.source, prepend=-1) != 0))
        part_factors[:, step] = (1 << bits) / np.bincount(group, tickets)[group]
    owners = np.repeat(np.arange(len(tickets), dtype=np.uint16), tickets)
    return Lottery(
        np.uint64(bits),
        owners,
        edges,
        (1 << bits) / np.arange(1 + (1 << bits)).clip(1),
        totals / MEAN_VALUE,
        part_factors,
    )
