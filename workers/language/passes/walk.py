"""What passes share for reading a graph and building on it."""

from collections.abc import Callable, Container, Iterator, Sequence

from workers.language.graph import Node

COMPARISONS = frozenset({"less", "less_equal", "equal", "not_equal", "and", "or", "not"})

# Operations that only pick or rearrange elements, and the arguments that these come from.
SELECTIONS = {
    **dict.fromkeys(("broadcast", "element", "slice", "transpose", "reshape", "take", "gather"), slice(0, 1)),
    "stack": slice(None),
    "where": slice(1, None),
}
_COSTLY_OR_SIGN = frozenset({"negative", "ndtr", "log_ndtr", "expit", "softplus", "erfc"})


def form(node: Node) -> Node:
    """The operation behind a node. For a folded constant, that is the one it was computed by."""
    return node.origin or node


def bottom_up(root: Node, known: Container[Node], needs: Callable[[Node], Sequence[Node]]) -> Iterator[Node]:
    """The nodes under `root` that are not `known`, each after those that it `needs`."""
    seen: set[Node] = set()
    pending = [(root, False)]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif node not in seen and node not in known:
            seen.add(node)
            pending.append((node, True))
            pending.extend((need, False) for need in reversed(needs(node)))


def like(node: Node, *args: Node, op: str | None = None) -> Node:
    """The same operation, or `op`, on other arguments of the same shapes."""
    return node.graph.make(op or node.op, args, node.shape, node.settings, node.work)


def selected(node: Node) -> slice:
    return SELECTIONS.get(node.op, slice(None))


def select_from(node: Node, sources: Sequence[Node]) -> Node:
    """A selection, made from `sources` in place of its own."""
    args = list(node.args)
    shapes = (arg.shape for arg in args[selected(node)])
    if node.op == "where":
        return node.graph.broadcast(choose(args[0], *sources), node.shape)
    args[selected(node)] = map(node.graph.broadcast, sources, shapes)
    return like(node, *args)


def choose(condition: Node, yes: Node, no: Node) -> Node:
    """`where`, with a function that both branches apply taken outside, so that it is computed once."""
    shared = []
    while yes.op == no.op and yes.op in _COSTLY_OR_SIGN:
        shared.append(yes.op)
        yes, no = yes.args[0], no.args[0]
    opposite = any(a.op == "negative" and a.args[0] is b for a, b in ((yes, no), (no, yes)))
    if opposite and form(condition).op in COMPARISONS:
        result = (2 * condition - 1) * yes  # which stays linear, where the condition is data
    else:
        result = condition.apply("where", yes, no)
    for op in reversed(shared):
        result = result.apply(op)
    return result
