"""Differential equations. The one setting of each operation is a `language.equations.system.System`."""

from workers.language.backends.llvm.lowering import Whole
from workers.language.operations.base import Derivative, Operation, Trait


def _no_second_derivative(*_: object) -> None:
    raise TypeError("the gradient of a differential equation has no derivative")


def _solver(op: str, derivative: Derivative) -> Operation:
    return Operation(
        lambda *arguments: arguments[-1].run(op, arguments[:-2], arguments[-2]),
        0.2,
        Trait.SINGULAR | Trait.STEEP,
        derivative,
        Whole(lambda frame, node, *arguments: node.settings[0].write(frame, node, *arguments)),
        inner=lambda node: [node.settings[0].derivative.slope],
    )


OPERATIONS = {
    "ode": _solver("ode", lambda node, gradient, place: node.settings[0].gradient(node, gradient, place)),
    "ode_adjoint": _solver("ode_adjoint", _no_second_derivative),
}
