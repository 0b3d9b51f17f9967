"""A stand-in for log |f| that still points towards the mass where f itself is exactly zero.

Logs are taken inside products, so nothing underflows, and a false comparison counts as a steep slope down from
its boundary. Sums are bounded by their parts' sizes. It only ever guides a search.
"""

from functools import cache

from workers.language.functions import fold, log
from workers.language.graph import ExpressionError, Node, in_order

_STEEPNESS = 1e30
_LARGEST_GRAPH = 400
_CONDITIONS = {"less", "less_equal", "equal", "not_equal", "and", "or", "not"}
_PEAKED = _CONDITIONS | {"exp", "where", "maximum", "power"}


def log_magnitude(function: Node) -> Node:
    @cache
    def of(node: Node) -> Node:
        first, last = (node.args[0], node.args[-1]) if node.args else (node, node)
        if node.op == "exp":
            return first
        if node.op in _CONDITIONS:
            return holds(node, True)
        if node.op in ("negative", "abs"):
            return of(first)
        if node.op in ("square", "sqrt", "power"):
            return of(first) * {"square": 2, "sqrt": 0.5}.get(node.op, last)
        if node.op in ("multiply", "divide"):
            return of(first) + of(last) if node.op == "multiply" else of(first) - plain(last)
        if node.op == "prod" and not node.shape:
            return fold("sum", of(first))
        if node.op == "maximum" and (first.always(0) or last.always(0)):
            excess = last if first.always(0) else first
            return (excess > 0).apply("where", plain(excess), excess * _STEEPNESS - 1e4)
        if node.op == "where":
            sides = [holds(first, truth) + of(side) for truth, side in ((True, node.args[1]), (False, last))]
            if last.always(0) or node.args[1].always(0):  # a dropped branch may be NaN
                side, truth = (node.args[1], True) if last.always(0) else (last, False)
                return (holds(first, truth) < 0).apply("where", holds(first, truth), of(side))
            return sides[0].apply("fmax", -1e308).apply("maximum", sides[1].apply("fmax", -1e308))
        if node in peaked and node.op in ("add", "subtract"):
            return of(first).apply("logaddexp", of(last))
        if node in peaked and node.op in ("sum", "dot") and not node.shape and first is not last:
            return fold("max", of(first) + of(last))
        return fold("max", of(first)) if node in peaked and node.op == "sum" and not node.shape else plain(node)

    @cache
    def holds(condition: Node, truth: bool) -> Node:
        """Zero where the condition has this truth value, and falling steeply from there."""
        op = condition.op
        first, last = (condition.args[0], condition.args[-1]) if condition.args else (condition, condition)
        if op == "not":
            return holds(first, not truth)
        if op in ("and", "or"):
            return holds(first, truth).apply("add" if (op == "and") == truth else "maximum", holds(last, truth))
        met = condition.apply("not_equal" if truth else "equal", 0)
        if op in ("less", "less_equal", "equal", "not_equal"):
            return met.apply("where", 0, (first - last).apply("abs") * -_STEEPNESS - 1e4)
        return log(met)

    def plain(node: Node) -> Node:
        return node.args[0] if node.op == "exp" else log(node.apply("abs"))

    nodes = in_order([function])
    peaked: set[Node] = set()
    for node in nodes:
        if node.op in _PEAKED or (node.op == "divide" and node.args[1].value is None) or peaked & set(node.args):
            peaked.add(node)
    try:
        return of(function) if len(nodes) <= _LARGEST_GRAPH else plain(function)
    except (ExpressionError, RecursionError):
        return plain(function)
