"""Powers and remainders, with NumPy's rules for signs, zeros and infinities."""

import math

from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import exact_product, is_negative, minus_product, nearest, patch
from workers.language.backends.llvm.library.exponentials import exp_of_sum
from workers.language.backends.llvm.library.logarithms import log_extended


@routine
def power(x: Real, y: Real) -> Real:
    """exp(y log x). The exponential magnifies the error of its argument up to 745 times, so that is extended."""
    size = abs(x)
    high, low = log_extended(size)
    bounded = y.at_least(-1e30).at_most(1e30)  # Beyond this, every power is already 0, 1 or infinite.
    product, error = exact_product(high, bounded)
    result = exp_of_sum(product, low.fma(bounded, error))

    def unusual() -> Real:
        extreme = size.equals(0.0) | size.equals(math.inf)
        magnitude = extreme.where(((size > 1.0) ^ (y > 0.0)).where(0.0, math.inf), result)
        whole, half = nearest(y).equals(y), y * 0.5
        signed = (whole & ~nearest(half).equals(half)).where(magnitude.copysign(x), magnitude)
        undefined = x.is_nan(y) | ((x < 0.0) & ~extreme & ~whole)
        return (y.equals(0.0) | x.equals(1.0)).where(1.0, undefined.where(math.nan, signed))

    return patch(result, ~((x > 0.0) & (x < math.inf)) | y.is_nan(), unusual)


@routine
def cbrt(x: Real) -> Real:
    """A step of Newton's method mends the rounding of the exponent ⅓."""
    size = abs(x)
    root = power(size, x.like(1 / 3))
    mended = (size / (root * root) - root).fma(1 / 3, root)
    return ((size > 0.0) & (size < math.inf)).where(mended.copysign(x), x)


@routine
def hypot(x: Real, y: Real) -> Real:
    """Scaled by a power of two where a square would leave the range."""
    larger = abs(x).at_least(abs(y))
    scale = (larger > 1e140).where(2.0**-600, (larger < 1e-140).where(2.0**600, 1.0))
    a, b = x * scale, y * scale
    infinite = abs(x).equals(math.inf) | abs(y).equals(math.inf)
    return infinite.where(math.inf, a.fma(a, b * b).sqrt() / scale)


@routine
def mod(x: Real, y: Real) -> Real:
    """The remainder with the sign of y."""
    size, modulus = abs(x), abs(y)
    quotient = nearest(size / modulus)
    rest = minus_product(size, quotient, modulus)
    rest = (rest < 0.0).where(rest + modulus, rest)
    exact = (quotient < 2.0**50) & (modulus > 1e-280) & (modulus < 1e280)
    rest = patch(rest, ~exact, lambda: x.code.emit(Real, f"frem {size}, {modulus.name}"))
    opposed = (is_negative(x) ^ is_negative(y)) & (rest > 0.0)
    return opposed.where(modulus - rest, rest).copysign(y)
