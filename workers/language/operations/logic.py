"""Comparisons and choices. Truth values are 0, 1 or NaN: a NaN never turns into "false"."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from workers.arrays import Floats
from workers.language.backends.llvm.ir import Mask, Real
from workers.language.backends.llvm.lowering import Truth, elementwise
from workers.language.operations.base import ByElement, Operation, Trait, flat, has_nan

if TYPE_CHECKING:
    from workers.language.graph import Node

_CONDITION = Trait.CONDITION | Trait.JUMPS


def _comparison(compare: np.ufunc, holds: Callable[[Real, Real], Mask]) -> Operation:
    def run(left: Floats, right: Floats, out: Floats) -> None:
        out[...] = compare(left, right)
        for side in (left, right):
            if has_nan(side):
                np.copyto(out, side, where=np.isnan(side))

    return Operation(run, 0.8, _CONDITION, flat, elementwise(lambda a, b: Truth(holds(a, b), a.is_nan(b))))


def _connective(combine: np.ufunc, dominant: float, write: Callable[[Truth, Truth], Truth]) -> Operation:
    """One dominant side settles the result, even if the other is NaN."""

    def run(left: Floats, right: Floats, out: Floats) -> None:
        combine(left, right, out=out)
        if has_nan(out):
            np.copyto(out, dominant, where=(left == dominant) | (right == dominant))

    return Operation(run, 0.5, _CONDITION, flat, elementwise(write, conditions=(0, 1)))


def _either(a: Truth, b: Truth) -> Truth:
    holds = a.holds | b.holds
    return Truth(holds, (a.unknown | b.unknown) & ~holds)


def _both(a: Truth, b: Truth) -> Truth:
    holds = a.holds & b.holds
    return Truth(holds, (a.holds | a.unknown) & (b.holds | b.unknown) & ~holds)


def _where(condition: Floats, yes: Floats, no: Floats, out: Floats) -> None:
    least = np.minimum.reduce(condition, axis=None)
    out[...] = yes if least > 0 else np.where(condition != 0, yes, no)
    if least != least:
        np.copyto(out, condition, where=np.isnan(condition))


def _where_derivative(node: "Node", gradient: "Node", place: int) -> "Node | None":
    if not place:
        return None
    # An undefined condition inside a branch that is itself dropped must pass no NaN on.
    taken = node.args[0].apply("not_equal" if place == 1 else "equal", 0).apply("fmax", 0)
    return taken.apply("where", gradient, 0)


OPERATIONS = {
    "less": _comparison(np.less, Real.__lt__),
    "less_equal": _comparison(np.less_equal, Real.__le__),
    "equal": _comparison(np.equal, Real.equals),
    "not_equal": _comparison(np.not_equal, lambda a, b: (a < b) | (a > b)),
    "isnan": Operation(
        np.isnan, 0.6, _CONDITION, flat, elementwise(lambda x: Truth(x.is_nan(), x.code.constant(Mask, 0)))
    ),
    "and": _connective(np.minimum, 0.0, _both),
    "or": _connective(np.maximum, 1.0, _either),
    "not": Operation(
        lambda truth, out: np.subtract(1.0, truth, out=out),
        0.25,
        _CONDITION,
        flat,
        elementwise(lambda a: Truth(~(a.holds | a.unknown), a.unknown), conditions=(0,)),
    ),
    "where": Operation(
        _where,
        2,
        Trait.JUMPS,
        ByElement(_where_derivative),
        elementwise(lambda test, yes, no: test.unknown.where(math.nan, test.holds.where(yes, no)), 0.3, (0,)),
    ),
}
