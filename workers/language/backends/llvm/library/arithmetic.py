"""What the functions are built from: polynomials, exact sums and products, rounding, and branches by lane."""

import struct
from collections.abc import Callable, Sequence

from workers.language.backends.llvm.ir import Mask, Real, Variable

ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a float below 2⁵¹ to a whole number, which then stands in the low bits of the sum."""

SIGN_BIT = 1 << 63
FRACTION_BITS = (1 << 52) - 1
SMALLEST_NORMAL = 2.0**-1022


def bits_of(number: float) -> int:
    return struct.unpack("<Q", struct.pack("<d", number))[0]


def polynomial(x: Real, coefficients: Sequence[Real | float]) -> Real:
    """Estrin's scheme, whose chain of dependent steps is only log₂(degree) long. The lowest power comes first."""
    return _estrin(_squares(x, len(coefficients)), coefficients)


def ratio_terms(x: Real, coefficients: Sequence[Sequence[float]]) -> tuple[Real, Real]:
    """The numerator and the denominator of a rational function."""
    numerator, denominator = coefficients
    squares = _squares(x, max(len(numerator), len(denominator)))
    return _estrin(squares, numerator), _estrin(squares, denominator)


def rational(x: Real, coefficients: Sequence[Sequence[float]]) -> Real:
    numerator, denominator = ratio_terms(x, coefficients)
    return numerator / denominator


def _squares(x: Real, terms: int) -> list[Real]:
    squares = [x]
    while 2 ** len(squares) < terms:
        squares.append(squares[-1] * squares[-1])
    return squares


def _estrin(squares: Sequence[Real], coefficients: Sequence[Real | float]) -> Real:
    if len(coefficients) == 1:
        return squares[0].like(coefficients[0])
    level = (len(coefficients) - 1).bit_length() - 1
    low, high = _estrin(squares, coefficients[: 2**level]), _estrin(squares, coefficients[2**level :])
    return high.fma(squares[level], low)


def exact_sum(large: Real, small: Real) -> tuple[Real, Real]:
    """The rounded sum and its rounding error (Dekker). `large` is zero or has the larger exponent."""
    total = large + small
    return total, (large - total) + small


def exact_product(x: Real, y: Real | float) -> tuple[Real, Real]:
    """The rounded product and its rounding error. Without a fused multiply-add, factors must stay below 1e299."""
    product = x * y
    if x.code.fuses:
        return product, x.fma(y, -product)
    (x_high, x_low), (y_high, y_low) = _halves(x), _halves(x.like(y))
    return product, (x_high * y_high - product) + x_high * y_low + x_low * y_high + x_low * y_low


def _halves(x: Real) -> tuple[Real, Real]:
    """Veltkamp's split into two floats of 26 bits."""
    scaled = x * (2.0**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high


def minus_product(total: Real, x: Real, y: Real) -> Real:
    """total − x y, where the two nearly cancel, rounded once."""
    if x.code.fuses:
        return (-x).fma(y, total)
    product, error = exact_product(x, y)
    return (total - product) - error


def nearest(x: Real) -> Real:
    """The nearest whole number, or the even one of two."""
    if x.code.fuses:  # Every processor that fuses can round too. For the others LLVM would call the C library.
        return x.intrinsic("rint")
    size = abs(x)
    return (size < 2.0**52).where(((size + 2.0**52) - 2.0**52).copysign(x), x)


def floor(x: Real) -> Real:
    if x.code.fuses:
        return x.intrinsic("floor")
    whole = nearest(x)
    return (whole > x).where(whole - 1.0, whole)


def ceil(x: Real) -> Real:
    return -floor(-x)


def is_negative(x: Real) -> Mask:
    """Whether the sign bit is set, as it is in −0."""
    return x.as_bits() < 0


def patch(result: Real, lanes: Mask, replacement: Callable[[], Real], rarely: bool = True) -> Real:
    """`result`, but `replacement()` in the given lanes. The replacement runs only if some lane needs it."""
    patched = Variable(result)
    with result.code.when(lanes.any(), rarely=rarely):
        patched.value = lanes.where(replacement(), result)
    return patched.value


def either(lanes: Mask, yes: Callable[[], Real], no: Callable[[], Real]) -> Real:
    """`yes()` in the given lanes and `no()` in the others. Each runs only if some lane needs it."""
    return patch(patch(lanes.code.real(0.0), lanes, yes, rarely=False), ~lanes, no, rarely=False)
