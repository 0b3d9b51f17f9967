"""Bessel functions of orders 0 and 1. The modified ones are scaled by exp(∓x), so they stay in range.

Near the zeros of `j0` and `j1`, the error is a few ulp of the oscillation's amplitude and not of the result.
"""

import math
from collections.abc import Sequence

from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library import coefficients as fits
from workers.language.backends.llvm.library.arithmetic import either, polynomial, rational
from workers.language.backends.llvm.library.exponentials import exp
from workers.language.backends.llvm.library.logarithms import log
from workers.language.backends.llvm.library.trigonometry import cos, sin

Ratio = Sequence[Sequence[float]]

# Where the fits in powers of 1/x take over.
_I_TAIL_FROM, _K_TAIL_FROM, _J_TAIL_FROM = 8.0, 1.0, 5.0


def _growing_tail(size: Real, fit: Sequence[float]) -> Real:
    return polynomial(1.0 / size - 0.5 / _I_TAIL_FROM, fit) / size.sqrt()


@routine
def i0e(x: Real) -> Real:
    size = abs(x)
    return either(
        size < _I_TAIL_FROM, lambda: polynomial(x * x, fits.I0) * exp(-size), lambda: _growing_tail(size, fits.I0_TAIL)
    )


@routine
def i1e(x: Real) -> Real:
    size = abs(x)
    return either(
        size < _I_TAIL_FROM,
        lambda: polynomial(x * x, fits.I1) * exp(-size) * size,
        lambda: _growing_tail(size, fits.I1_TAIL),
    ).copysign(x)


@routine
def k0e(x: Real) -> Real:
    def near() -> Real:
        return (polynomial(x * x, fits.K0) - log(x) * polynomial(x * x, fits.I0)) * exp(x)

    return either(x < _K_TAIL_FROM, near, lambda: rational(1.0 / x, fits.K0_TAIL) / x.sqrt())


@routine
def k1e(x: Real) -> Real:
    def near() -> Real:
        result = (polynomial(x * x, fits.K1) / x + log(x) * x * polynomial(x * x, fits.I1)) * exp(x)
        return x.equals(0.0).where(math.inf, result)

    return either(x < _K_TAIL_FROM, near, lambda: rational(1.0 / x, fits.K1_TAIL) / x.sqrt())


def _hankel(size: Real, p: Ratio, q: Ratio, cosine: Real, sine: Real) -> Real:
    """`cosine` and `sine` are √2 times those of the phase. Subtracting π/4 from x itself would round."""
    reciprocal = 1.0 / size
    square = reciprocal * reciprocal
    wave = rational(square, p) * cosine - rational(square, q) * reciprocal * sine
    return wave / (size.sqrt() * math.sqrt(math.pi))


@routine
def j0(x: Real) -> Real:
    size = abs(x)

    def far() -> Real:
        c, s = cos(size), sin(size)
        return _hankel(size, fits.J0_P, fits.J0_Q, c + s, s - c)

    def near() -> Real:
        return (size < 1e-9).where(1.0, polynomial(x.fma(x, -(_J_TAIL_FROM**2) / 2), fits.J0))

    return either(size < _J_TAIL_FROM, near, far)


@routine
def j1(x: Real) -> Real:
    size = abs(x)

    def far() -> Real:
        c, s = cos(size), sin(size)
        return _hankel(size, fits.J1_P, fits.J1_Q, s - c, -(c + s)) * x.like(1.0).copysign(x)

    return either(size < _J_TAIL_FROM, lambda: polynomial(x.fma(x, -(_J_TAIL_FROM**2) / 2), fits.J1) * x, far)
