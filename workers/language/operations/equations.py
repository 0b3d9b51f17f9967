"""Differential equations. The one setting of each operation is a `language.equations.system.System`."""

from typing import TYPE_CHECKING

from workers.language.backends.llvm.lowering import Whole
from workers.language.operations.base import Operation, Trait

if TYPE_CHECKING:
    from workers.language.graph import Node


def _no_second_derivative(*_: object) -> None:
    raise TypeError("the gradient of a differential equation has no derivative")


def _slope(node: "Node") -> list["Node"]:
    return [node.settings[0].derivative.slope]


OPERATIONS = {
    "ode": Operation(
        lambda *arguments: arguments[-1].run("ode", arguments[:-2], arguments[-2]),
        0.2,
        Trait.SINGULAR | Trait.STEEP,
        lambda node, gradient, place: node.settings[0].gradient(node, gradient, place),
        Whole(lambda frame, node, *arguments: node.settings[0].write(frame, node, *arguments)),
        inner=_slope,
    ),
    "ode_adjoint": Operation(
        lambda *arguments: arguments[-1].run("ode_adjoint", arguments[:-2], arguments[-2]),
        0.2,
        Trait.SINGULAR | Trait.STEEP,
        _no_second_derivative,
        Whole(lambda frame, node, *arguments: node.settings[0].write_adjoint(frame, *arguments)),
        inner=_slope,
    ),
}
