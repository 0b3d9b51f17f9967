"""Evaluate with signs and logarithms wherever a step leaves the range of float64.

Far out on an infinite range, `exp(x) * exp(-x^2)` is inf × 0. That NaN is the arithmetic's fault, not the
user's, so such points get a second, slower evaluation before they may fail a job.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from workers.language.functions import exp, log, where
from workers.language.graph import Node, in_order
from workers.language.passes.complements import LOGARITHMS
from workers.language.passes.walk import like

_LARGEST = 1e290
_SELECTIONS = ("broadcast", "element", "slice", "transpose", "stack")


class Wide(NamedTuple):
    """A number as sign × exp(log), beside its nearest float. The sign of zero is 1."""

    value: Node
    sign: Node
    log: Node


def _sign(node: Node) -> Node:
    return node.graph.apply("copysign", 1, node + 1e-320)


def _finite(node: Node) -> Node:
    return node.apply("clip", -1e308, 1e308)


def _positive(node: Node, *args: Wide) -> tuple[Node, Node]:
    return node.graph.broadcast(node.graph.node(1), node.shape), LOGARITHMS[node.op](*(arg.value for arg in args))


def _add(a: Wide, b: Wide, b_sign: float) -> tuple[Node, Node]:
    unit = _finite(a.log.apply("maximum", b.log))
    total = a.sign * exp(a.log - unit) + b.sign * b_sign * exp(b.log - unit)
    return _sign(total), log(total.apply("abs")) + unit


def _sum(node: Node, a: Wide) -> tuple[Node, Node]:
    unit = _finite(like(node, a.log, op="max"))
    total = like(node, a.sign * exp(a.log - unit))
    return _sign(total), log(total.apply("abs")) + unit


def _grows(node: Node, a: Wide) -> tuple[Node, Node]:
    """cosh, sinh and expm1 leave the range only as an exponential, or as their own tiny argument."""
    size = a.value.apply("abs")
    sign = a.sign * a.sign if node.op == "cosh" else a.sign
    return sign, where(size > 1, size - (0 if node.op == "expm1" else math.log(2)), a.log)


_RULES: dict[str, Callable[..., tuple[Node, Node]]] = {
    **dict.fromkeys(LOGARITHMS, _positive),
    "multiply": lambda _, a, b: (a.sign * b.sign, a.log + b.log),
    "divide": lambda _, a, b: (a.sign * b.sign, a.log - b.log),
    "negative": lambda _, a: (-a.sign, a.log),
    "abs": lambda _, a: (a.sign * a.sign, a.log),
    "square": lambda _, a: (a.sign * a.sign, a.log * 2),
    "sqrt": lambda _, a: (where(a.log > -math.inf, a.sign.apply("sqrt"), 1), a.log / 2),
    "power": lambda _, a, b: (a.sign.apply("power", b.value), a.log * b.value),
    "add": lambda _, a, b: _add(a, b, 1),
    "subtract": lambda _, a, b: _add(a, b, -1),
    "sum": _sum,
    "prod": lambda node, a: (like(node, a.sign), like(node, a.log, op="sum")),
    "where": lambda _, c, a, b: (where(c.value, a.sign, b.sign), where(c.value, a.log, b.log)),
    **dict.fromkeys(("cosh", "sinh", "expm1"), _grows),
    **dict.fromkeys(
        _SELECTIONS, lambda node, *parts: (like(node, *(a.sign for a in parts)), like(node, *(a.log for a in parts)))
    ),
}


def widen(roots: Sequence[Node]) -> list[Wide]:
    values: dict[Node, Node] = {}
    widened: dict[Node, Wide] = {}

    def wide(node: Node) -> Wide:
        return widened.get(node) or Wide(values[node], _sign(values[node]), log(values[node].apply("abs")))

    for node in in_order(roots):
        values[node] = direct = like(node, *(values[arg] for arg in node.args)) if node.args else node
        if node.op in ("log", "log1p") and (argument := widened.get(node.args[0])):
            beyond = argument.log.apply("abs") if node.op == "log" else argument.log
            values[node] = where((beyond > math.log(_LARGEST)) & (argument.sign > 0), argument.log, direct)
        elif node.op in _RULES:
            sign, logarithm = _RULES[node.op](node, *map(wide, node.args))
            size = direct.apply("abs").apply("fmax", 0)
            ordinary = (size > 1 / _LARGEST) & (size < _LARGEST)
            values[node] = where(ordinary, direct, sign * exp(logarithm))
            widened[node] = Wide(
                values[node], where(ordinary, _sign(direct), sign), where(ordinary, log(size), logarithm)
            )
    return [wide(root) for root in roots]
