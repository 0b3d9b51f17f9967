"""A vector or matrix result as a named estimate for each of its elements."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from workers.errors import SpecError
from workers.language import Expression, Node
from workers.language.functions import subscripts
from workers.targets.space import Space, labels_of


def elements(space: Space, results: Mapping[str, Expression], taken: Iterable[str] = ()) -> dict[str, Expression]:
    """Each element by its label, such as `share[0]`. A result of one number keeps its plain name."""
    found: dict[str, Expression] = {}
    known, count, limit = set(taken), 0, space.scope.graph.limits.max_estimates
    for name, result in results.items():
        node = result.node
        if (count := count + node.size) > limit:
            raise SpecError(result.pointer, f"This makes {count:,} estimates; the limit is {limit:,}.")
        for label, index in zip(labels_of(name, node.shape * (node.size > 1)), np.ndindex(node.shape), strict=True):
            if label in known or label in found:
                raise SpecError(result.pointer, f"Another estimate of this job has the name '{label}'.")
            found[label] = replace(result, node=_element(space, node, index))
    return found


def primary_first(labels: Iterable[str], constant: Iterable[str]) -> tuple[str, ...]:
    """The first label, unless it is a constant element, as on a diagonal, and a later one of its result is not."""
    labels, constant = tuple(labels), set(constant)
    own = [label for label in labels if label.startswith(labels[0].partition("[")[0] + "[") and "[" in labels[0]]
    primary = next((label for label in own if label not in constant), labels[0])
    return (primary, *(label for label in labels if label != primary))


def _element(space: Space, node: Node, index: tuple[int, ...]) -> Node:
    """An element that cannot vary is given as a constant, so that its error of zero is known to be exact."""
    graph = node.graph
    while node.op in ("stack", "transpose"):
        node, index = (node.args[index[0]], index[1:]) if node.op == "stack" else (node.args[0], index[::-1])
    if node.op == "cholesky" and index[0] < index[1]:
        return graph.node(0)
    measure = space.measures.get(node.settings[0]) if node.op == "input" else None
    if measure and index and np.ravel_multi_index(index, node.shape) in measure.fixed:
        return graph.node(1)
    return subscripts(node, [graph.node(place) for place in index]) if index else node
