"""Calls of users' own functions. The one setting of each is a `Callee`."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from workers.language.operations.base import Operation, Trait
from workers.simulators.meter import Call, current_meter
from workers.simulators.simulator import Simulator

if TYPE_CHECKING:
    from workers.language.graph import Node

NANOSECONDS_A_UNIT = 1000.0
"""A call's `work` is its cost in these units."""


@dataclass(frozen=True)
class Callee:
    """A function, with which of its arguments are constants. With a `place`, its gradient for that argument."""

    simulator: Simulator
    constant: tuple[bool, ...]
    place: int | None = None


def _run(*operands: Any) -> None:
    *arguments, out, callee = operands
    count, arrays = out.shape[-1], []
    for x, same in zip(arguments, callee.constant, strict=True):
        arrays.append(np.moveaxis(x if same else np.broadcast_to(x, (*x.shape[:-1], count)), -1, 0))
    call = Call(callee.simulator, arrays, callee.constant, count, callee.place)
    current_meter(callee.simulator).evaluate(call, np.moveaxis(out, -1, 0))


def _derivative(node: "Node", gradient: "Node", place: int) -> "Node":
    """NaN where the function offers none. Samplers then take differences, in coordinates that keep to the support."""
    callee = node.settings[0]
    if not callee.simulator.gradient or callee.place is not None:
        return node.graph.node(math.nan)
    settings = (replace(callee, constant=(*callee.constant, False), place=place),)
    return node.graph.make("call", (*node.args, gradient), node.args[place].shape, settings, node.work)


_ANYTHING = Trait.JUMPS | Trait.SINGULAR

OPERATIONS = {"call": Operation(_run, NANOSECONDS_A_UNIT, _ANYTHING, _derivative, None, foreign=True)}
