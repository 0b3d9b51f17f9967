"""Frees a job's graph as soon as the job is done with it.

Nodes and their graph refer to each other, so otherwise only a full pass of Python's collector would free them. That
pass stops every thread, for a tenth of a second for each job of many thousand terms.
"""

import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from workers.language.graph import Graph

T = TypeVar("T")

_graphs: ContextVar[list[Graph]] = ContextVar("graphs")


def owning_its_graphs(build: Callable[[], T]) -> T:
    """What `build` gives. The graphs that it made last as long as that object, so no part of it may be kept longer."""
    graphs: list[Graph] = []
    token = _graphs.set(graphs)
    try:
        owner = build()
    except BaseException:
        _empty(graphs)
        raise
    finally:
        _graphs.reset(token)
    weakref.finalize(owner, _empty, graphs).atexit = False
    return owner


def note(graph: Graph) -> None:
    """Say that this graph belongs to the job that is being built."""
    _graphs.get([]).append(graph)


def _empty(graphs: list[Graph]) -> None:
    for graph in graphs:
        vars(graph).clear()
