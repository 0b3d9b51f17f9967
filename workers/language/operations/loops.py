"""The operations that repeat a graph. The one setting of each is a `language.loops.Loop`, which knows how."""

from dataclasses import replace

from workers.language.backends.llvm.lowering import Whole
from workers.language.operations.base import Operation, Trait

_LOOP = Operation(
    lambda *arguments: arguments[-1].run(None, arguments[:-2], arguments[-2]),
    2,
    Trait.JUMPS | Trait.SINGULAR | Trait.STEEP,  # Its body may hold anything.
    lambda node, gradient, place: node.settings[0].gradients(node, gradient)[place],
    Whole(lambda frame, node, *arguments: node.settings[0].write(frame, node, arguments)),
    inner=lambda node: node.settings[0].roots,
)

OPERATIONS = {
    "loop": _LOOP,
    "random_loop": replace(
        _LOOP, run=lambda rng, *arguments: arguments[-1].run(rng, arguments[:-2], arguments[-2]), random=True
    ),
}
