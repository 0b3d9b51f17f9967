"""Take apart a log density that is written as a mixture.

No search of its values can find a needle under a broad component, but the needle's own term leads straight to it.
"""

from functools import cache
from itertools import islice, product

from workers.language.functions import fold, log, subscript
from workers.language.graph import ExpressionError, Node, in_order

MOST_BRANCHES = 24
_LARGEST_GRAPH = 300


def log_branches(log_density: Node) -> list[Node]:
    """The log of each component, with the factors that they share; none if `log_density` is no mixture.

    For a plain density f, pass log(f). A branch may be NaN where a factor is negative.
    """

    @cache
    def of_log(node: Node, upper: bool = True) -> list[Node]:
        """The pieces of which `node` is about the largest or, unless `upper`, the smallest."""
        if node.op in (("logaddexp", "maximum") if upper else ("minimum",)):
            return (of_log(node.args[0], upper) + of_log(node.args[1], upper))[:MOST_BRANCHES]
        if node.op in ("add", "add_logs"):
            return _combined("add", of_log(node.args[0], upper), of_log(node.args[1], upper))
        if node.op == "subtract":
            return _combined("subtract", of_log(node.args[0], upper), of_log(node.args[1], not upper))
        if node.op == "negative":
            return [-piece for piece in of_log(node.args[0], not upper)]
        if node.op in ("multiply", "divide"):
            inner, factor = node.args[::-1] if node.op == "multiply" and node.args[1].value is None else node.args
            if factor.value is not None and not factor.shape:
                pieces = of_log(inner, upper == bool(factor.value > 0))
                return _combined(node.op, pieces, [factor]) if len(pieces) > 1 else [node]
        if node.op == ("max" if upper else "min"):
            return _elements(node.args[0]) or [node]
        return of_plain(node.args[0]) if node.op == "log" and upper else [node]

    @cache
    def of_plain(node: Node) -> list[Node]:
        """Logs are taken inside products, so that a branch does not underflow far from its peak."""
        if node.op in ("add", "maximum"):
            return (of_plain(node.args[0]) + of_plain(node.args[1]))[:MOST_BRANCHES]
        if node.op in ("multiply", "dot"):
            terms = _combined("add", of_plain(node.args[0]), of_plain(node.args[1]))
            return terms if node.op == "multiply" else _elements(terms[0]) or [log(node)]
        if node.op == "divide":
            return _combined("subtract", of_plain(node.args[0]), [log(node.args[1])])
        if node.op == "sum":
            return _elements(of_plain(node.args[0])[0]) or [log(node)]
        if node.op == "prod" and not node.shape and len(factors := of_plain(node.args[0])) == 1:
            return [fold("sum", factors[0])]
        return of_log(node.args[0]) if node.op == "exp" else [log(node)]

    try:
        found = of_log(log_density) if len(in_order([log_density])) <= _LARGEST_GRAPH else []
    except ExpressionError:
        return []  # The job's budget for constant terms is spent.
    return [branch for branch in found if branch.value is None and not branch.shape] if len(found) > 1 else []


def _combined(op: str, firsts: list[Node], seconds: list[Node]) -> list[Node]:
    return [first.apply(op, second) for first, second in islice(product(firsts, seconds), MOST_BRANCHES)]


def _elements(vector: Node) -> list[Node]:
    if len(vector.shape) != 1 or vector.size > MOST_BRANCHES:
        return []
    return [subscript(vector, vector.graph.node(index)) for index in range(vector.size)]
