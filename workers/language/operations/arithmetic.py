"""Arithmetic, rounding and bounds. Each takes a few instructions, and is written into its loop."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from workers.arrays import Floats
from workers.language.backends.llvm import library
from workers.language.backends.llvm.frame import Frame
from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.lowering import Map, elementwise
from workers.language.operations.base import TINY, Operation, Trait, flat, has_nan, partials

if TYPE_CHECKING:
    from workers.language.graph import Node


def _scale(gradient: Floats, slope: Floats, out: Floats) -> None:
    out[...] = np.where(gradient == 0, 0, gradient * slope)


def _add_logs(left: Floats, right: Floats, out: Floats) -> None:
    """A side that is −inf settles the sum, even if the other is NaN or +inf."""
    np.add(left, right, out=out)
    if has_nan(out):
        np.copyto(out, -np.inf, where=(left == -np.inf) | (right == -np.inf))


def _positive(values: Floats, out: Floats) -> None:
    """Guard a scale or a shape. Zero and infinity come from rounding, so they are moved just inside."""
    values.clip(TINY, 1 / TINY, out=out)
    if not np.minimum.reduce(values, axis=None) >= 0:
        np.copyto(out, np.nan, where=values < 0)


def _step_towards(start: Floats, goal: Floats, out: Floats) -> None:
    """A float or two from `start`, and at least TINY, whose reciprocal and logarithm are finite."""
    start = start.clip(-1 / TINY, 1 / TINY)
    np.add(start, np.copysign(np.maximum(np.abs(start) * 1.2e-16, TINY), goal - start), out=out)


def _write_step_towards(start: Real, goal: Real) -> Real:
    start = start.at_least(-1 / TINY).at_most(1 / TINY)
    return start + (abs(start) * 1.2e-16).at_least(TINY).copysign(goal - start)


def _bounded(*sides: Callable[[Real, Real], Real]) -> Map:
    """Applies each further argument as a bound. A NaN bound gives NaN, which costs a test unless it is constant."""

    def begin(_: Frame, node: "Node") -> Callable[..., Real]:
        def write(_: Any, x: Real, *bounds: Real) -> Real:
            for side, bound, arg in zip(sides, bounds, node.args[1:], strict=True):
                sure = arg.value is not None and not arg.extent.has_nan
                x = side(x, bound) if sure else bound.is_nan().where(bound, side(x, bound))
            return x

        return write

    return Map(begin)


def _follows(place: int) -> Callable[..., "Node"]:
    """The slope of a result that is one of its arguments. The first wins a tie."""

    def slope(result: "Node", *args: "Node") -> "Node":
        taken = result.apply("equal", args[place])
        for earlier in args[:place]:
            taken &= result.apply("equal", earlier).apply("fmax", 0).apply("not")
        return taken.apply("fmax", 0)

    return slope


def _one(*_: "Node") -> float:
    return 1


OPERATIONS = {
    "add": Operation(np.add, 0.25, Trait.SMOOTH, partials(_one, _one), elementwise(Real.__add__)),
    "subtract": Operation(np.subtract, 0.25, Trait.SMOOTH, partials(_one, lambda *_: -1), elementwise(Real.__sub__)),
    "negative": Operation(np.negative, 0.25, Trait.SMOOTH, partials(lambda *_: -1), elementwise(Real.__neg__)),
    "multiply": Operation(
        np.multiply, 0.25, Trait.SMOOTH, partials(lambda y, a, b: b, lambda y, a, b: a), elementwise(Real.__mul__)
    ),
    "scale": Operation(
        _scale,
        2,
        Trait.SMOOTH,
        partials(lambda y, a, b: b, lambda y, a, b: a),
        elementwise(lambda gradient, slope: gradient.equals(0).where(0.0, gradient * slope)),
    ),
    "divide": Operation(
        np.divide,
        0.6,
        Trait.SINGULAR | Trait.STEEP,
        partials(lambda y, a, b: 1 / b, lambda y, a, b: y * (-1 / b)),
        elementwise(Real.__truediv__, 0.8),
    ),
    "square": Operation(np.square, 0.25, Trait.SMOOTH, partials(lambda y, x: 2 * x), elementwise(lambda x: x * x)),
    "sqrt": Operation(np.sqrt, 0.6, Trait.SMOOTH, partials(lambda y, x: 0.5 / y), elementwise(Real.sqrt, 1.4)),
    "abs": Operation(np.abs, 0.25, Trait.SMOOTH, partials(lambda y, x: x.apply("sign")), elementwise(abs)),
    "sign": Operation(
        np.sign, 0.25, Trait.JUMPS, flat, elementwise(lambda x: (x > 0).where(1.0, (x < 0).where(-1.0, abs(x))))
    ),
    "copysign": Operation(
        np.copysign,
        0.6,
        Trait.SMOOTH,  # No user can call it, and the language uses it only where the result is continuous.
        partials(lambda y, a, b: a.graph.apply("copysign", 1, a) * a.graph.apply("copysign", 1, b), None),
        elementwise(Real.copysign),
    ),
    "floor": Operation(np.floor, 0.25, Trait.JUMPS, flat, elementwise(library.floor)),
    "ceil": Operation(np.ceil, 0.25, Trait.JUMPS, flat, elementwise(library.ceil)),
    "round": Operation(np.rint, 0.25, Trait.JUMPS, flat, elementwise(library.nearest)),
    "mod": Operation(
        np.mod,
        10,
        Trait.JUMPS | Trait.PERIODIC,
        partials(_one, lambda y, a, b: (y - a) / b),
        elementwise(library.mod, 3),
    ),
    "minimum": Operation(np.minimum, 0.25, Trait.SMOOTH, partials(_follows(0), _follows(1)), _bounded(Real.at_most)),
    "maximum": Operation(np.maximum, 0.25, Trait.SMOOTH, partials(_follows(0), _follows(1)), _bounded(Real.at_least)),
    "fmax": Operation(
        np.fmax,
        0.25,
        Trait.SMOOTH,
        partials(_follows(0), _follows(1)),
        elementwise(lambda a, b: a.is_nan().where(b, a.at_least(b))),
    ),
    "clip": Operation(
        lambda values, low, high, out: values.clip(low, high, out=out),
        0.4,
        Trait.SMOOTH,
        partials(_follows(0), _follows(1), _follows(2)),
        _bounded(Real.at_least, Real.at_most),
    ),
    "add_logs": Operation(
        _add_logs,
        0.5,
        Trait.SMOOTH,
        partials(_one, _one),
        elementwise(lambda a, b: (a.equals(-math.inf) | b.equals(-math.inf)).where(-math.inf, a + b)),
    ),
    "positive": Operation(
        _positive,
        0.5,
        Trait.SMOOTH,
        partials(_one),
        elementwise(lambda x: (x < 0).where(math.nan, x.at_least(TINY).at_most(1 / TINY))),
    ),
    "step_towards": Operation(_step_towards, 2, Trait.SMOOTH, partials(_one, None), elementwise(_write_step_towards)),
}
