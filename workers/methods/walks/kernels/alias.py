"""A guide as alias tables (Walker 1977), from which a stride is drawn in constant time.

A context has a column for each of its edges. A column holds `TICKETS` tickets, of its own edge and of one other.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import compiled, lean_inlined
from workers.methods.walks.kernels.guide import DIRECTION_BITS, MEAN_VALUE, Graph

_TICKET_BITS = 6
TICKETS = 1 << _TICKET_BITS

_COLUMN = np.dtype([("other", "u2"), ("own", "u2")])
"""The first `own` tickets are those of the edge with the column's number."""
_STRIDE = [("importance", "f4"), ("directions", "u4"), ("target", "u2"), ("turn", "u2")]
_CONTEXT = np.dtype([*_STRIDE, ("look_ahead", "f4"), ("edge", "u2"), ("first", "u2"), ("count", "u4")])
"""A context holds its next stride ready, so that no walk has to wait for the larger tables to be read."""


class Aliases(NamedTuple):
    """The alias tables of a guide. An edge's `importance` is 1 / the chance of drawing it."""

    contexts: NDArray[Any]
    columns: NDArray[Any]
    edges: NDArray[Any]
    part_factors: Floats
    """[edge, j] is 1 / the chance of the edge's first j + 1 steps."""


@lru_cache(maxsize=4)
def alias_tables(graph: Graph, value_bytes: bytes, parts: int) -> Aliases:
    """Cached, because every chunk of a job needs the same. Copy `contexts` before drawing."""
    values = np.frombuffer(value_bytes, np.uint8)
    counts, totals = np.bincount(graph.source), np.bincount(graph.source, values)
    # Every edge gets one ticket, and the rest go by value.
    spare = values * (counts * (TICKETS - 1) / totals)[graph.source]
    tickets = 1 + np.diff(np.rint(np.cumsum(spare)), prepend=0).astype(np.int64)
    firsts = np.cumsum(counts) - counts
    contexts, columns = np.zeros(len(counts), _CONTEXT), np.zeros(len(tickets), _COLUMN)
    contexts["first"], contexts["count"], contexts["look_ahead"] = firsts, counts, totals / MEAN_VALUE
    columns["own"], columns["other"] = _pair_off(tickets, np.append(firsts, len(tickets)))
    edges = np.zeros(len(tickets), _STRIDE)
    edges["importance"], edges["directions"] = TICKETS * counts[graph.source] / tickets, graph.directions
    edges["target"], edges["turn"] = graph.target, graph.turn
    part_factors = np.empty((len(tickets), parts))
    for step in range(parts):
        part = graph.directions % (1 << DIRECTION_BITS * (step + 1))
        group = np.cumsum((np.diff(part, prepend=-1) != 0) | (np.diff(graph.source, prepend=-1) != 0))
        part_factors[:, step] = TICKETS * counts[graph.source] / np.bincount(group, tickets)[group]
    return Aliases(contexts, columns, edges, part_factors)


@lean_inlined
def draw(aliases: Aliases, context: Any, bits: Any) -> None:
    """Make the next stride of `context` ready, from the lower 32 random `bits`."""
    ticket = (bits & np.uint64(0xFFFFFFFF)) * context["count"] >> np.uint64(32 - _TICKET_BITS)
    own = context["first"] + (ticket >> np.uint64(_TICKET_BITS))
    column = aliases.columns[own]
    # Arithmetic, because a branch here would be a coin toss.
    number = own ^ (own ^ column["other"]) * np.uint64(ticket % np.uint64(TICKETS) >= column["own"])
    edge = aliases.edges[number]
    context["importance"], context["directions"] = edge["importance"], edge["directions"]
    context["target"], context["turn"], context["edge"] = edge["target"], edge["turn"], number


@compiled
def _pair_off(tickets: Ints, bounds: Ints) -> tuple[Ints, Ints]:
    """Top up each short column from an edge that has tickets to spare. Gives what each keeps, and that edge."""
    own, others = tickets.copy(), tickets.copy()
    for context in range(len(bounds) - 1):
        rich = bounds[context]
        for column in range(bounds[context], bounds[context + 1]):
            others[column] = column
        for column in range(bounds[context], bounds[context + 1]):
            poor = column
            # A donor that falls short is topped up at once if its own turn has passed.
            while poor <= column and own[poor] < TICKETS and others[poor] == poor:
                while own[rich] <= TICKETS:
                    rich += 1
                own[rich] -= TICKETS - own[poor]
                others[poor], poor = rich, rich
    return own, others
