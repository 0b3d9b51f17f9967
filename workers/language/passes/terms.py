"""Read any arrangement of + − × ÷ as a sum of terms, each a number times a product of factors."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from workers.language.graph import ExpressionError, Graph, Node
from workers.language.passes.walk import bottom_up, form

SUMS = ("add", "subtract")
ARITHMETIC = (*SUMS, "negative", "multiply", "divide")
NEAR_ONE = 1e-3

_MOST_TERMS = 4096
_MOST_FACTORS = 64
_MOST_STEPS = 150_000  # for a whole job: about a second
_STEPS_A_NODE = 3
_DEEPEST = 40
# Functions that round to a limit long before they reach it.
LEVELLING = frozenset(
    {"expit", "tanh", "atan", "atan2", "erf", "erfc", "ndtr", "gammainc", "gammaincc", "beta_tail", "stdtr"}
)
_SATURATING = LEVELLING | {"exp", "expm1", "power"}


class Factor(NamedTuple):
    """A multiplier or a divisor in a product."""

    node: Node
    divides: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    """`coefficient` times the product of `factors`. `place` is its position in the sum that it was read from."""

    coefficient: float
    factors: tuple[Factor, ...] = ()
    place: int | None = None

    def beyond(self, other: "Term") -> tuple[Factor, ...] | None:
        """The factors that this has and `other` lacks; None unless it has all of the other's."""
        extra = list(self.factors)
        for factor in other.factors:
            if factor not in extra:
                return None
            extra.remove(factor)
        return tuple(extra)

    def without(self, index: int) -> tuple[Factor, ...]:
        return self.factors[:index] + self.factors[index + 1 :]

    def node(self, graph: Graph) -> Node:
        above = [factor.node for factor in self.factors if not factor.divides]
        product = reduce(Node.__mul__, above, graph.node(1))
        product = reduce(Node.__truediv__, (factor.node for factor in self.factors if factor.divides), product)
        return -product if self.coefficient == -1 and self.factors else product * self.coefficient


def unordered(factors: Iterable[Factor]) -> frozenset[tuple[Factor, int]]:
    """A key under which equal products meet."""
    return frozenset(Counter(factors).items())


@dataclass(frozen=True)
class Sum:
    """A node read as `terms`. `parts` is the tree above them, parents first: each node, and its operands' places."""

    terms: list[Term]
    parts: list[tuple[Node, list[int]]]

    def keeping(self, terms: Collection[Term]) -> Node:
        """The sum of `terms`. Those that were read from it stay grouped as they were written."""
        graph, kept = self.parts[0][0].graph, {term.place for term in terms}
        rest: dict[int, Node | None] = {}
        for place, (node, operands) in reversed(list(enumerate(self.parts))):
            if operands:
                rest[place] = _rebuilt(node, [(self.parts[i][0], rest[i]) for i in operands])
            else:
                rest[place] = node if place in kept else None
        total = rest[0] or graph.node(0)
        return sum((term.node(graph) for term in terms if term.place is None), total)


def _rebuilt(node: Node, operands: list[tuple[Node, Node | None]]) -> Node | None:
    if all(new is old for old, new in operands):
        return node
    written, (old, first), (_, last) = form(node), operands[0], operands[-1]
    if written.op in SUMS and first and last:
        return first.apply(written.op, last)
    if written.op in SUMS:
        return -last if last and written.op == "subtract" else first or last
    if first is None or written.op == "broadcast":
        return first
    return node.graph.apply(written.op, *(first if arg is old else arg for arg in written.args))


class Reader:
    """Reads one job's sums and products, and bounds the work that the rules may spend on them."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.closed: dict[Node, Node] = {}
        """Stable differences, which are not taken apart again, and how each was written."""
        self._products: dict[Node, Term] = {}
        self._rounded: dict[Node, bool] = {}
        self._steps = self._depth = 0

    def spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS or self._depth > _DEEPEST:
            raise ExpressionError("too large to rewrite")

    @contextmanager
    def deeper(self) -> Iterator[None]:
        """Around each use of a rule. The outermost pays for the nodes that were made meanwhile."""
        self._depth, known = self._depth + 1, len(self.graph.nodes)
        try:
            self.spend(1)
            yield
        finally:
            self._depth -= 1
            self._steps += 0 if self._depth else _STEPS_A_NODE * (len(self.graph.nodes) - known)

    def number(self, node: Node) -> float | None:
        """The value of a constant, unless the way in which it was computed holds digits that it has lost."""
        if not math.isfinite(node.sole_value):
            return None
        for each in bottom_up(node, self._rounded, lambda constant: form(constant).args):
            near_one = each.origin is not None and abs(each.sole_value - 1) < NEAR_ONE
            inherited = any(self._rounded[arg] for arg in form(each).args)
            self._rounded[each] = near_one or inherited or form(each).op in _SATURATING
        return None if self._rounded[node] else node.sole_value

    def sum(self, root: Node, sign: float = 1.0, most: int = _MOST_TERMS, reopen: bool = False) -> Sum:
        """The terms of sign × `root`, in the order written. At most `most` sums are opened."""
        terms: list[Term] = []
        parts: list[tuple[Node, list[int]]] = []
        pending: list[tuple[Node, float, list[int]]] = [(root, sign, [])]
        while pending:
            node, weight, siblings = pending.pop()
            self.spend(1)
            node = self.closed.get(node, node) if reopen else node
            siblings.append(len(parts))
            parts.append((node, places := list[int]()))
            operands = self._operands(node) if most > 0 else []
            if operands and all(0 < abs(weight * scale) < math.inf for _, scale in operands):
                most -= len(operands) - 1
                pending += [(operand, weight * scale, places) for operand, scale in reversed(operands)]
            else:
                product = self.product(node)
                terms.append(Term(weight * product.coefficient, product.factors, siblings[-1]))
        return Sum(terms, parts)

    def _operands(self, node: Node) -> list[tuple[Node, float]]:
        """What `node` is a linear combination of."""
        op, args = form(node).op, form(node).args
        if node in self.closed or self.number(node) is not None:
            return []
        if op in SUMS:
            return [(args[0], 1), (args[1], 1 if op == "add" else -1)]
        if op in ("negative", "broadcast"):
            return [(args[0], -1 if op == "negative" else 1)]
        if op in ("multiply", "divide") and (scale := self.number(args[1])):
            return [(args[0], scale if op == "multiply" else 1 / scale)]
        if op == "multiply" and (scale := self.number(args[0])):
            return [(args[1], scale)]
        return []

    def product(self, root: Node) -> Term:
        if root not in self._products:
            coefficient, factors, pending = 1.0, list[Factor](), [Factor(root)]
            while pending:
                node, divides = pending.pop()
                self.spend(1)
                op, args = form(node).op, form(node).args
                number = self.number(node)
                if number and 0 < abs(scaled := coefficient / number if divides else coefficient * number) < math.inf:
                    coefficient = scaled
                elif op == "negative":
                    coefficient = -coefficient
                    pending.append(Factor(args[0], divides))
                elif op in ("multiply", "divide") and not divides and len(factors) + len(pending) < _MOST_FACTORS:
                    pending += [Factor(args[1], op == "divide"), Factor(args[0])]
                else:
                    factors.append(Factor(node, divides))
            self._products[root] = Term(coefficient, tuple(factors))
        return self._products[root]
