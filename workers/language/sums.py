"""Sum a log likelihood over its observations with as little work for each observation as algebra allows."""

from workers.language.functions import fold, matmul
from workers.language.graph import Node

_DEEPEST = 12


def total(node: Node, depth: int = _DEEPEST) -> Node:
    """The sum of all elements, with terms and factors that are single numbers taken outside."""
    if len(node.shape) != 1 or not depth or not node.args:
        return fold("sum", node)
    first, last = node.args[0], node.args[-1]
    if node.op in ("add", "subtract", "negative", "broadcast"):
        parts = [total(arg, depth - 1) * (node.size // arg.size) for arg in node.args]
        return parts[0] if node.op == "broadcast" else parts[0].apply(node.op, *parts[1:])
    if node.op in ("multiply", "divide") and not last.shape:
        return total(first, depth - 1).apply(node.op, last)
    if node.op == "multiply" and not first.shape:
        return first * total(last, depth - 1)
    if node.op == "multiply" and first.shape == last.shape:
        return matmul(first, last)
    if node.op == "square" and first.op == "divide" and not first.args[1].shape:
        return total(first.args[0].apply("square"), depth - 1) / first.args[1] / first.args[1]
    return fold("sum", node)
