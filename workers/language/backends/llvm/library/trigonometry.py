"""The circular functions and their inverses."""

import math

from workers.language.backends.llvm.ir import Bits, Mask, Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import ROUNDER, is_negative, patch, polynomial, ratio_terms
from workers.language.backends.llvm.library.coefficients import ASIN, ATAN, PI, PI_SHORT, SIN, TAN


def _minus_multiple_of_pi(x: Real, multiple: Real) -> Real:
    """Cody and Waite's reduction, for a whole or half multiple. It keeps its digits beside the zeros."""
    for part in PI if x.code.fuses else PI_SHORT:
        x = multiple.fma(-part, x)
    return x


def _beyond_reduction(size: Real) -> Mask:
    """These lanes go to the C library, which has π to over a thousand bits."""
    return size > (2.0**36 if size.code.fuses else 2.0**23)


def _flip(x: Real, parity: Bits) -> Real:
    return (x.as_bits() ^ (parity << 63)).as_real()


def _wave(name: str, x: Real, multiple: Real, parity: Bits) -> Real:
    """±sin(x − multiple × π), which is the function of this name."""
    r = _flip(_minus_multiple_of_pi(x, multiple), parity)
    square = r * r
    result = r * polynomial(square, SIN).fma(square, 1.0)
    at_crest, beyond = square > (math.pi / 2 - 2.0**-13) ** 2, _beyond_reduction(abs(x))

    def unusual() -> Real:
        # Crests are rounded correctly. Otherwise a sine could exceed 1, and (1 − cos x) / x² would have a pole.
        gap = (PI[0] / 2 - abs(r)) + PI[1] / 2
        return patch((gap * gap).fma(-0.5, 1.0).copysign(r), beyond, lambda: x.intrinsic(name))

    return patch(result, at_crest | beyond, unusual)


@routine
def sin(x: Real) -> Real:
    rounded = x.fma(1 / math.pi, ROUNDER)
    return _wave("sin", x, rounded - ROUNDER, rounded.as_bits())


@routine
def cos(x: Real) -> Real:
    rounded = x.fma(1 / math.pi, 0.5) + ROUNDER
    return _wave("cos", x, (rounded - ROUNDER) - 0.5, rounded.as_bits())


def tan_terms(r: Real) -> tuple[Real, Real]:
    """A numerator and a denominator of the tangent, for |r| ≤ π/4."""
    numerator, denominator = ratio_terms(r * r, TAN)
    return r * numerator, denominator


@routine
def tan(x: Real) -> Real:
    size = abs(x)
    rounded = size.fma(2 / math.pi, ROUNDER)
    numerator, denominator = tan_terms(_minus_multiple_of_pi(size, (rounded - ROUNDER) * 0.5))
    odd = (rounded.as_bits() << 63) < 0
    result = _flip(odd.where(-denominator, numerator) / odd.where(numerator, denominator), x.as_bits() >> 63)
    return patch(result, _beyond_reduction(size), lambda: x.intrinsic("tan"))


def _angle(rise: Real, run: Real) -> Real:
    """atan(rise / run) for two sizes."""
    steep = rise > run
    t = steep.where(run, rise) / steep.where(rise, run)
    square = t * t
    angle = polynomial(square, ATAN).fma(square * t, t)
    angle = rise.equals(run).where((run > 0.0).where(math.pi / 4, 0.0), angle)  # 0/0 and ∞/∞ are among these.
    return steep.where(PI[0] / 2 - (angle - PI[1] / 2), angle)


@routine
def atan(x: Real) -> Real:
    return _angle(abs(x), x.like(1.0)).copysign(x)


@routine
def atan2(y: Real, x: Real) -> Real:
    angle = _angle(abs(y), abs(x))
    return is_negative(x).where(PI[0] - (angle - PI[1]), angle).copysign(y)


def _arcsine(x: Real) -> tuple[Mask, Real]:
    """Whether |x| ≤ ½; and there asin |x|, elsewhere ½ acos |x| = asin √((1 − |x|) / 2)."""
    size = abs(x)
    central = size <= 0.5
    square = central.where(x * x, size.fma(-0.5, 0.5))
    s = central.where(size, square.sqrt())
    return central, polynomial(square, ASIN).fma(square * s, s)


@routine
def asin(x: Real) -> Real:
    central, angle = _arcsine(x)
    return central.where(angle, PI[0] / 2 - angle.fma(2.0, -PI[1] / 2)).copysign(x)


@routine
def acos(x: Real) -> Real:
    central, angle = _arcsine(x)
    outer = (x < 0.0).where(PI[0] - angle.fma(2.0, -PI[1]), angle + angle)
    return central.where(PI[0] / 2 - (angle.copysign(x) - PI[1] / 2), outer)
