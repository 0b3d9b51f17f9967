"""Spot sums that are harmless at most points, but may cancel completely where their terms level off."""

from collections.abc import Container, Iterable

from workers.language.graph import Node
from workers.language.passes.bounds import bounds
from workers.language.passes.terms import LEVELLING, SUMS


def is_fragile(nodes: Iterable[Node], written: Container[Node]) -> bool:
    """Whether a `written` sum among `nodes`, which come after their arguments, is such as 1 − x / sqrt(1 + x²)."""
    levelling: set[Node] = set()
    for node in nodes:
        if node.value is not None or not node.args:
            continue
        varying = [arg for arg in node.args if arg.value is None]
        may_cancel = node.op in SUMS and node in written and bounds(node).low <= 0 <= bounds(node).high
        if may_cancel and levelling.issuperset(varying):
            return True
        ratio = node.op == "divide" and len(varying) == 2
        if ratio or node.op in LEVELLING or not levelling.isdisjoint(varying):
            levelling.add(node)
    return False
