"""Sum a log likelihood over its observations with as little work for each observation as algebra allows."""

from itertools import groupby
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.language.functions import fold, matmul, stack, subscript
from workers.language.graph import Node

_DEEPEST = 12
_FEWEST_ROWS = 32
_LARGEST_DESIGN = 2_000_000

# A vector that is linear in a few varying numbers: each one's column of coefficients, with None for the offset.
Linear = dict[Node | None, Floats]


def total(node: Node, depth: int = _DEEPEST) -> Node:
    """The sum of all elements, with terms and factors that are single numbers taken outside."""
    if len(node.shape) != 1 or not depth or not node.args:
        return fold("sum", node)
    first, last = node.args[0], node.args[-1]
    if design := _design(node):
        return matmul(node.graph.constant(design[0].sum(axis=0)), design[1])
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
    if node.op == "square" and (design := _design(first)):
        # |Aθ|² = |Rθ|² for A = QR, so a linear model's residuals cost nothing for each observation.
        triangle = node.graph.constant(np.linalg.qr(design[0], mode="r"))
        return fold("sum", matmul(triangle, design[1]).apply("square"))
    if node.op in ("softplus", "exp") and (design := _design(first)):
        first = matmul(node.graph.constant(design[0]), design[1])
        node = first.apply(node.op)
    if node.op == "softplus":
        return node.graph.make("sum_softplus", (first,), (), work=node.size)
    return fold("sum", node)


def _design(node: Node) -> tuple[Floats, Node] | None:
    """A constant matrix A and a short vector θ with `node` = Aθ, if there are such."""
    if len(node.shape) != 1 or node.size < _FEWEST_ROWS or node.value is not None:
        return None
    with np.errstate(all="ignore"):
        columns = _Lineariser(node.size).expand(node, 3 * _DEEPEST)
    if columns is None or not all(np.isfinite(column).all() for column in columns.values()):
        return None
    matrix = np.column_stack([np.broadcast_to(column, node.shape) for column in columns.values()])
    return matrix, _vector([factor or node.graph.node(1) for factor in columns])


def _vector(numbers: list[Node]) -> Node:
    """Neighbouring elements of one vector are copied as a slice, so that the code does not grow with their number."""

    def run(place: int) -> tuple[Node, int] | int:
        number = numbers[place]
        return (number.args[0], number.settings[0] - place) if number.op == "element" else place

    runs = [list(places) for _, places in groupby(range(len(numbers)), run)]
    if 2 * len(runs) > len(numbers):
        return stack(numbers)
    parts, rows = [], list[Any]()
    for places in runs:
        first = numbers[places[0]]
        sliced = len(places) > 1
        start = first.settings[0] if sliced else 0
        parts.append(subscript(first.args[0], slice(start, start + len(places))) if sliced else first)
        rows.append((places[0], places[-1] + 1, None) if sliced else places[0])
    return numbers[0].graph.make("embed", tuple(parts), (len(numbers),), tuple(rows))


class _Lineariser:
    def __init__(self, rows: int) -> None:
        self.most_columns = min(rows // 2, _LARGEST_DESIGN // rows, 200)
        self.column_work = rows + 2000

    def expand(self, node: Node, depth: int) -> Linear | None:
        if node.value is not None:
            return {None: node.value}
        if not node.shape:
            return {node: np.ones(())}
        columns = self._combine(node, depth - 1) if depth and len(node.shape) == 1 else None
        if columns and len(columns) <= self.most_columns and node.graph.affords(len(columns) * self.column_work):
            return columns
        return None

    def _combine(self, node: Node, depth: int) -> Linear | None:
        if node.op in ("matmul", "take"):
            return self._by_element(node)
        if node.op not in ("add", "subtract", "negative", "multiply", "divide"):
            return None
        if (left := self.expand(node.args[0], depth)) is None:
            return None
        if node.op == "negative":
            return {factor: -column for factor, column in left.items()}
        if (right := self.expand(node.args[1], depth)) is None:
            return None
        if node.op in ("add", "subtract"):
            sign = 1 if node.op == "add" else -1
            return left | {factor: left.get(factor, 0) + sign * column for factor, column in right.items()}
        if node.op == "divide":
            return {f: column / right[None] for f, column in left.items()} if list(right) == [None] else None
        for constant, other in ((left, right), (right, left)):
            if list(constant) == [None]:
                return {factor: column * constant[None] for factor, column in other.items()}
        return None

    def _by_element(self, node: Node) -> Linear | None:
        """`design @ theta`, or `theta[group]`."""
        constant, vector = node.args if node.op == "matmul" else node.args[::-1]
        if constant.value is None or vector.size > self.most_columns:
            return None
        matrix = constant.value if node.op == "matmul" else np.eye(vector.size)[constant.value.astype(int)]
        return {subscript(vector, node.graph.node(i)): matrix[:, i] for i in range(vector.size)}
