"""What a key of `observe` stands for: a name in data, or an expression of data."""

from functools import reduce

import numpy as np

from workers.errors import SpecError
from workers.language.graph import ExpressionError, Node
from workers.language.hints import suggestion
from workers.language.passes.walk import SELECTIONS, bottom_up, form, select_from, selected
from workers.language.scope import Scope
from workers.language.syntax import NAME, mistake, shorten


def observed_data(scope: Scope, key: str, pointer: str) -> Node:
    """A constant, which is NaN where an observation is missing."""
    if key in scope.job.data:
        return scope.data(key)
    if NAME.fullmatch(key) and key not in scope.job.definitions:
        raise SpecError(pointer, f"{shorten(key)} is not in data{suggestion(key, scope.job.data)}")
    node = scope.node(key, pointer)
    if node.value is None:
        raise SpecError(pointer, f"{shorten(key)} is observed, so it may use only data, and no variable")
    if np.isfinite(node.value).all():
        return node
    try:
        bad = ~np.isfinite(node.value) & (_missing(node).value == 0)
    except ExpressionError as error:
        raise mistake(pointer, 1, str(error)) from None
    if bad.any():
        place = tuple(np.argwhere(bad)[0])
        row = f" in row {place[0]}, counting from 0" if place else ""
        raise SpecError(pointer, f"{shorten(key)} is {node.value[place]:g}{row}, but an observation must be finite")
    return node


def _missing(constant: Node) -> Node:
    """Which elements stand for a null. A sum over a null, or the log of a negative number, is a mistake instead."""
    flags: dict[Node, Node] = {}
    for node in bottom_up(constant, (), lambda each: form(each).args):
        written = form(node)
        args = [flags[arg] for arg in written.args]
        if not args:
            flag = node.apply("isnan")
        elif written.op in SELECTIONS:
            flag = select_from(written, args[selected(written)])
            flag = flag.apply("fmax", args[0]) if written.op == "where" else flag
        elif written.op == "embed":
            flag = node.graph.make("embed", tuple(args), node.shape, written.settings)
        elif written.op != "cumsum" and node.size >= max(arg.size for arg in args) and written.work == node.size:
            flag = reduce(lambda a, b: a.apply("maximum", b), args)
        else:
            flag = node.graph.node(0)
        flags[node] = node.graph.broadcast(flag, node.shape)
    return flags[constant]
