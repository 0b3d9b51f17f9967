"""Reverse-mode gradients, as more nodes of the same graph. They compile and fuse like any others."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce

from workers.language.graph import Node, in_order, inline
from workers.language.operations.base import ByElement


def gradient(output: Node, inputs: Sequence[Node], sources: Mapping[Node, Node] | None = None) -> list[Node]:
    """The gradient of a number with respect to each of the inputs, in that input's shape.

    Run them in one `Program` with `output` and the same `sources`, so that they share its work.
    """
    (output,) = inline([output], sources or {})
    return pull_back([(output, output.graph.node(1))], inputs)


def pull_back(seeds: Sequence[tuple[Node, Node]], inputs: Sequence[Node]) -> list[Node]:
    """The gradient of Σ sum(weight × node) over the (node, weight) seeds, with the weights held fixed.

    Any node may be one of the `inputs`; what lies behind it is then left alone.
    """
    graph, leaves = seeds[0][0].graph, set(inputs)
    nodes, active = in_order([node for node, _ in seeds], leaves=leaves), set(leaves)
    for node in nodes:
        if any(arg in active for arg in node.args):
            active.add(node)
    terms: defaultdict[Node, list[Node]] = defaultdict(list)
    with graph.unmetered():
        for node, weight in seeds:
            terms[node].append(weight)
        for node in reversed(nodes):
            if node in leaves or node not in active or not terms[node]:
                continue
            total, derivative = _total(terms[node], node), node.operation.derivative
            if not isinstance(derivative, ByElement):
                total = graph.broadcast(total, node.shape)
            for place, arg in enumerate(node.args):
                if arg in active and (term := derivative(node, total, place)):
                    terms[arg].append(term)
        return [graph.broadcast(_total(terms[node], node), node.shape) for node in inputs]


def _total(terms: Sequence[Node], node: Node) -> Node:
    """Gradients of single elements and slices are put in place together, not each in a vector of its own."""
    parts = [term for term in terms if term.op == "embed" and term.shape == node.shape]
    others = [term for term in terms if term.op != "embed" or term.shape != node.shape]
    if parts:
        args, rows = (
            tuple(arg for part in parts for arg in part.args),
            tuple(r for part in parts for r in part.settings),
        )
        others.append(node.graph.make("embed", args, node.shape, rows, node.size + sum(arg.size for arg in args)))
    return reduce(Node.__add__, others) if others else node.graph.node(0)
