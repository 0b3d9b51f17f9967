"""Bessel functions of orders 0 and 1. `i0e` is exp(−|x|) i0(x), and `k0e` is exp(x) k0(x)."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from scipy import special

from workers.language.backends.llvm import library
from workers.language.backends.llvm.lowering import elementwise
from workers.language.operations.base import Operation, Trait, partials

if TYPE_CHECKING:
    from workers.language.graph import Node


def _bessel(name: str, traits: Trait, slope: Callable[..., "Node"]) -> Operation:
    return Operation(getattr(special, name), 40, traits, partials(slope), elementwise(getattr(library, name), 9))


def _over(first_order: "Node", x: "Node") -> "Node":
    """A function of order 1 over its argument, with the limit at zero."""
    return x.apply("equal", 0).apply("where", 0.5, first_order / x)


OPERATIONS = {
    "j0": _bessel("j0", Trait.PERIODIC, lambda y, x: -x.apply("j1")),
    "j1": _bessel("j1", Trait.PERIODIC, lambda y, x: x.apply("j0") - _over(y, x)),
    "i0e": _bessel("i0e", Trait.SMOOTH, lambda y, x: x.apply("i1e") - x.apply("sign") * y),
    "i1e": _bessel("i1e", Trait.SMOOTH, lambda y, x: x.apply("i0e") - _over(y, x) - x.apply("sign") * y),
    "k0e": _bessel("k0e", Trait.SINGULAR, lambda y, x: y - x.apply("k1e")),
    "k1e": _bessel("k1e", Trait.SINGULAR, lambda y, x: y - x.apply("k0e") - y / x),
}
