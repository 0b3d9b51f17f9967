"""Logarithms, and the functions that are a logarithm of exponentials.

With x = 2ᵉ (1 + f) and 1 + f between √½ and √2, log x = e log 2 + 2 atanh(s), where s = f / (2 + f).
"""

import math
from collections.abc import Callable

from workers.language.backends.llvm.ir import Bits, Real, Variable
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import (
    FRACTION_BITS,
    SMALLEST_NORMAL,
    bits_of,
    exact_product,
    exact_sum,
    minus_product,
    patch,
    polynomial,
)
from workers.language.backends.llvm.library.coefficients import LN2, LOG, LOG10_E, LOG_EXTENDED, TWO_THIRDS
from workers.language.backends.llvm.library.exponentials import exp, exp_of_sum

ROOT_HALF = bits_of(math.sqrt(0.5))
BIAS = 2.0**52 + 1023
_HUGE = 1e100  # Its square is finite, and 1 is nothing beside it.


def _shifted(x: Real) -> Bits:
    """The bits of x, moved so that the exponent steps at √2 and not at 2."""
    return x.as_bits() + (bits_of(1.0) - ROOT_HALF)


def _minus_exponent(shifted: Bits, bias: Real | float = BIAS) -> Real:
    return bias - ((shifted >> 52) | bits_of(2.0**52)).as_real()


def _mantissa(shifted: Bits) -> Real:
    return ((shifted & FRACTION_BITS) + ROOT_HALF).as_real()


def _assemble(minus_exponent: Real, f: Real, two_plus_f: Real) -> Real:
    s = f / two_plus_f
    square = s * s
    # As 2s = f − s f, the leading term is the exact f, and the rounding of s touches only a correction.
    reduced = (-s).fma((-square).fma(polynomial(square, LOG), f), f)
    return minus_exponent.fma(-math.log(2), reduced)


def log_ordinary(x: Real) -> Real:
    """The logarithm of a positive, finite, normal float. It is inlined and checks nothing."""
    shifted = _shifted(x)
    mantissa = _mantissa(shifted)
    return _assemble(_minus_exponent(shifted), mantissa - 1.0, mantissa + 1.0)


def _at_edges(x: Real, inside: Real | float) -> Real:
    """`inside` for a positive finite x, and otherwise what any logarithm gives."""
    return (x > 0.0).where((x < math.inf).where(inside, x), x.equals(0.0).where(-math.inf, math.nan))


def _decompose(x: Real) -> tuple[Real, Real]:
    """−e and 1 + f, for any float. Where the logarithm is not finite, e carries its value."""
    scaled, bias = Variable(x), Variable(x.like(BIAS))
    with x.code.when(~((x >= SMALLEST_NORMAL) & (x < math.inf)).all(), rarely=True):
        subnormal = x < SMALLEST_NORMAL
        scaled.value = subnormal.where(x * 2.0**54, x)
        bias.value = subnormal.where(BIAS + 54, BIAS) - _at_edges(x, 0.0)
    shifted = _shifted(scaled.value)
    return _minus_exponent(shifted, bias.value), _mantissa(shifted)


@routine
def log(x: Real) -> Real:
    minus_exponent, mantissa = _decompose(x)
    return _assemble(minus_exponent, mantissa - 1.0, mantissa + 1.0)


@routine
def log1p(x: Real) -> Real:
    total = x + 1.0
    shifted = _shifted(total)
    scale = (bits_of(2.0**1023) - (shifted & ~FRACTION_BITS)).as_real()  # 2⁻ᵉ
    # f comes from x itself, whose low digits the total has lost.
    f, bias = Variable(x.fma(scale, -(1.0 - scale))), Variable(x.like(BIAS))
    ordinary = (x > -1.0) & (x < 1e300)
    with x.code.when(~ordinary.all(), rarely=True):
        f.value = ordinary.where(f.value, _mantissa(shifted) - 1.0)
        bias.value = BIAS - _at_edges(total, 0.0)
    return _assemble(_minus_exponent(shifted, bias.value), f.value, f.value + 2.0)


def log_extended(x: Real) -> tuple[Real, Real]:
    """The logarithm of a positive finite float as the sum of two floats, to about 64 bits."""
    minus_exponent, mantissa = _decompose(x)
    f = mantissa - 1.0
    reciprocal = 1.0 / (mantissa + 1.0)
    s = f * reciprocal
    s_low = minus_product(s.fma(-2.0, f), s, f) * reciprocal
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    third, third_low = exact_product(cube, TWO_THIRDS[0])
    third_low = square_low.fma(s, cube_low).fma(TWO_THIRDS[0], cube.fma(TWO_THIRDS[1], third_low))
    slope = square.fma(square, square).fma(2.0, 2.0)  # of 2 atanh(s)
    low = (cube * square).fma(polynomial(square, LOG_EXTENDED), s_low.fma(slope, third_low))
    high, first_error = exact_sum(s + s, third)
    high, second_error = exact_sum(minus_exponent * -LN2[0], high)
    return exact_sum(high, minus_exponent.fma(-LN2[1], first_error + second_error) + low)


@routine
def log10(x: Real) -> Real:
    """Extended precision makes it exact at powers of ten."""
    high, low = log_extended(x)
    product, error = exact_product(high, LOG10_E[0])
    return _at_edges(x, product + low.fma(LOG10_E[0], high.fma(LOG10_E[1], error)))


@routine
def log2(x: Real) -> Real:
    minus_exponent, mantissa = _decompose(x)
    return _assemble(x.like(0.0), mantissa - 1.0, mantissa + 1.0).fma(1 / math.log(2), -minus_exponent)


@routine
def asinh(x: Real) -> Real:
    size = abs(x)
    square = size * size
    moderate = log1p(size + square / ((square + 1.0).sqrt() + 1.0))
    return patch(moderate, size > _HUGE, lambda: log(size) + math.log(2)).copysign(x)


@routine
def acosh(x: Real) -> Real:
    excess = x - 1.0
    moderate = log1p(excess + (excess * (x + 1.0)).sqrt())
    return (x < 1.0).where(math.nan, patch(moderate, x > _HUGE, lambda: log(x) + math.log(2)))


@routine
def atanh(x: Real) -> Real:
    size = abs(x)
    return (size > 1.0).where(math.nan, (log1p((size + size) / (1.0 - size)) * 0.5).copysign(x))


def _zero_times(logarithm: Callable[[Real], Real], x: Real, y: Real) -> Real:
    return (x.equals(0.0) & ~y.is_nan()).where(0.0, x * logarithm(y))


def xlogy(x: Real, y: Real) -> Real:
    return _zero_times(log, x, y)


def xlog1py(x: Real, y: Real) -> Real:
    return _zero_times(log1p, x, y)


def softplus(x: Real) -> Real:
    """log(1 + exp(x))."""
    return x.at_least(0.0) + log1p(exp(-abs(x)))


def logaddexp(x: Real, y: Real) -> Real:
    """Where the larger argument is negative and the result is near zero, its error is an ulp of that argument."""
    larger, smaller = x.at_least(y), y.at_most(x)
    ordered = abs(larger) > abs(smaller)
    gap = exact_sum(ordered.where(-larger, smaller), ordered.where(smaller, -larger))
    return larger + log1p(x.equals(y).where(1.0, exp_of_sum(*gap)))  # Equal infinities have no gap.


def expit(x: Real) -> Real:
    small = exp(-abs(x))
    return (x < 0.0).where(small, 1.0) / (small + 1.0)
