"""The logarithms of the gamma and beta functions, and the digamma function.

For negative arguments the reflection formulas subtract two terms. Near the zeros there, the error is a few ulp of
those terms and not of the result.
"""

import math

from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import either, floor, nearest, patch, polynomial, rational
from workers.language.backends.llvm.library.coefficients import (
    DIGAMMA,
    DIGAMMA_ROOT,
    DIGAMMA_TAIL,
    GAMMALN,
    SIN,
    STIRLING,
)
from workers.language.backends.llvm.library.logarithms import log, log1p
from workers.language.backends.llvm.library.trigonometry import tan_terms

ASYMPTOTIC = 8.0
"""The fits in powers of 1/x hold from here on."""

LOG_ROOT_TWO_PI = math.log(math.tau) / 2


def stirling_error(x: Real) -> Real:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, from `ASYMPTOTIC` on."""
    reciprocal = 1.0 / x
    return reciprocal * polynomial(reciprocal * reciprocal, STIRLING)


def gammaln_of_one_plus(x: Real) -> Real:
    """log Γ(1 + x) for 0 ≤ x ≤ ½, without rounding the sum."""
    return x * (x - 1.0) * rational(x + 0.5, GAMMALN)


@routine
def gammaln_positive(x: Real) -> Real:
    """`gammaln` for x ≥ 0."""

    def near() -> Real:
        # The zeros at 1 and 2 are factors, which keeps the digits beside them. Below ½, Γ(x) = Γ(x + 1) / x.
        small = x < 0.5
        zeros = (x - 1.0) * small.where(x, x - 2.0)
        result = zeros.fma(rational(x + small.where(0.5, -0.5), GAMMALN), 0.0)
        return patch(result, small, lambda: result - log(x), rarely=False)

    def far() -> Real:
        return (x - 0.5).fma(log(x) - 1.0, stirling_error(x) + (LOG_ROOT_TWO_PI - 0.5))

    return either(x < ASYMPTOTIC, near, far)


@routine
def gammaln(x: Real) -> Real:
    size = abs(x)
    result = gammaln_positive(size)

    def reflected() -> Real:
        """|Γ(x) Γ(−x)| = π / |x sin πx|."""
        offset = abs(x - nearest(x))
        square = offset * offset * math.pi**2
        sine = polynomial(square, SIN).fma(square * offset, offset)
        value = -log(sine) - (log(size) + result)
        return offset.equals(0.0).where(math.inf, (size < math.inf).where(value, x))

    return patch(result, x < 0.0, reflected)


def gammasgn(x: Real) -> Real:
    """The sign of Γ(x), which is NaN at the negative whole numbers."""
    whole = floor(x)
    alternating = floor(whole * 0.5).equals(whole * 0.5).where(1.0, -1.0)
    return (x >= 0.0).where(x.like(1.0).copysign(x), (x > whole).where(alternating, math.nan))


@routine
def digamma(x: Real) -> Real:
    negative = x < 0.0
    y = negative.where(1.0 - x, x)

    def near() -> Real:
        return ((y - DIGAMMA_ROOT[0]) - DIGAMMA_ROOT[1]) * rational(y, DIGAMMA) / y

    def far() -> Real:
        reciprocal = 1.0 / y
        return log(y) - reciprocal * reciprocal.fma(polynomial(reciprocal * reciprocal, DIGAMMA_TAIL), 0.5)

    result = either(y < ASYMPTOTIC, near, far)

    def reflected() -> Real:
        """ψ(x) = ψ(1 − x) − π cot πx."""
        offset = x - nearest(x)
        steep = abs(offset) > 0.25
        sine, cosine = tan_terms(steep.where(x.like(0.5).copysign(offset) - offset, offset) * math.pi)
        pole = steep.where(sine, cosine) * math.pi / steep.where(cosine, sine)
        return offset.equals(0.0).where(math.nan, result - pole)

    return patch(result, negative, reflected)


@routine
def betaln(a: Real, b: Real) -> Real:
    """The large terms of Stirling's series are cancelled by hand.

    Where both arguments are below `ASYMPTOTIC`, and near the curve B(a, b) = 1, the error is a few ulp of the largest
    of the terms log Γ(a), log Γ(b) and log Γ(a + b) − log Γ(max(a, b)).
    """
    ordered = a < b
    small, large, total = ordered.where(a, b), ordered.where(b, a), a + b

    def asymptotic() -> Real:
        ratio = small / large
        growth, log_large = log1p(ratio), log(large)
        shared = (stirling_error(large) - stirling_error(total)) - (large - 0.5).fma(growth, small * growth)

        def one_large() -> Real:
            return (gammaln_positive(small) - small * log_large) + (shared + small)

        def both_large() -> Real:
            return (small - 0.5).fma(log(ratio), log_large.fma(-0.5, stirling_error(small) + LOG_ROOT_TWO_PI)) + shared

        result = either(small < ASYMPTOTIC, one_large, both_large)
        return (large.equals(math.inf) & (small > 0.0)).where(-math.inf, result)

    return either(
        (large >= ASYMPTOTIC) & (small > 0.0), asymptotic, lambda: gammaln(small) + (gammaln(large) - gammaln(total))
    )
