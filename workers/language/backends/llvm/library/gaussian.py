"""The normal distribution function, the error function, and their inverses."""

import math
from collections.abc import Callable

from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import (
    either,
    exact_product,
    patch,
    polynomial,
    rational,
)
from workers.language.backends.llvm.library.coefficients import ERF, ERFCX, NDTRI_CENTRE, NDTRI_TAIL, NORMAL_TAIL
from workers.language.backends.llvm.library.exponentials import exp_of_sum
from workers.language.backends.llvm.library.logarithms import log, log1p

UNDERFLOWN = 40.0
"""From here on, both tails are below the smallest float."""

CENTRE = 0.004
"""The central fit of the quantile serves where p (1 − p) exceeds this: for 15 in 16 vectors of uniform lanes."""


@routine
def ndtr(x: Real) -> Real:
    size = abs(x).at_most(UNDERFLOWN)
    tail = rational(size, NORMAL_TAIL) * exp_of_sum(*exact_product(size, size * -0.5))
    return (x > 0.0).where(1.0 - tail, tail)


@routine
def log_ndtr(x: Real) -> Real:
    def lower() -> Real:
        # Beyond the bound the logarithm is less than an ulp of the square.
        return (x * -0.5).fma(x, log(rational(abs(x).at_most(1e10), NORMAL_TAIL)))

    return either(x < 0.0, lower, lambda: log1p(-ndtr(-x)))


@routine
def erfc(x: Real) -> Real:
    size = abs(x).at_most(UNDERFLOWN)
    tail = rational(size, ERFCX) * exp_of_sum(*exact_product(size, -size))
    return (x < 0.0).where(2.0 - tail, tail)


@routine
def erf(x: Real) -> Real:
    size = abs(x)
    return patch(polynomial(x * x, ERF).fma(x, x), size > 1.0, lambda: (1.0 - erfc(size)).copysign(x), rarely=False)


@routine
def _tail_quantile(tail: Real) -> Real:
    """−Φ⁻¹ of a small probability."""
    root = (-log(tail)).sqrt()
    return tail.equals(0.0).where(math.inf, root * rational(root - 2.0, NDTRI_TAIL))


def _quantile(offset: Real, product: Real, tail: Callable[[], Real], scale: float) -> Real:
    """scale × Φ⁻¹(p), from scale × (p − ½), p (1 − p) and the smaller of p and 1 − p."""
    central = offset * rational(product, NDTRI_CENTRE)
    return patch(central, product < CENTRE, lambda: (_tail_quantile(tail()) * scale).copysign(offset))


@routine
def ndtri(p: Real) -> Real:
    rest = 1.0 - p
    return _quantile(p - 0.5, p * rest, lambda: p.at_most(rest), 1.0)


@routine
def erfinv(x: Real) -> Real:
    size = abs(x)
    tail = size.fma(-0.5, 0.5)
    return _quantile(x * math.sqrt(0.125), tail.fma(-tail, tail), lambda: tail, math.sqrt(0.5))
