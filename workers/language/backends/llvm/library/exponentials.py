"""The exponential, and the hyperbolic functions."""

import math

from workers.language.backends.llvm.ir import Bits, Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import ROUNDER, bits_of, exact_sum, patch, polynomial
from workers.language.backends.llvm.library.coefficients import EXP, LN2

ORDINARY = 708.0
"""Up to this size of x, exp(x) is a normal float."""


def _reduce(x: Real) -> tuple[Bits, Real, Real]:
    """x = k log 2 + r with |r| ≤ ½ log 2. Returns k in the low bits of a word, k, and r but for the end of log 2."""
    rounded = x.fma(1 / math.log(2), ROUNDER)
    k = rounded - ROUNDER
    return rounded.as_bits(), k, k.fma(-LN2[0], x)


def _power_of_two(k: Bits) -> Real:
    return ((k << 52) + bits_of(1.0)).as_real()


def _scale(mantissa: Real, k: Bits, x: Real) -> Real:
    """exp(x) = mantissa × 2ᵏ."""

    def in_two_steps() -> Real:
        half = k >> 1
        scaled = mantissa * _power_of_two(half) * _power_of_two(k - half)
        return (x < -750.0).where(0.0, (x < 750.0).where(scaled, x + math.inf))

    return patch((mantissa.as_bits() + (k << 52)).as_real(), ~(abs(x) < ORDINARY), in_two_steps)


def _expm1_reduced(r: Real) -> Real:
    return polynomial(r, EXP).fma(r * r, r)


@routine
def exp(x: Real) -> Real:
    word, k, r = _reduce(x)
    return _scale(_expm1_reduced(k.fma(-LN2[1], r)) + 1.0, word, x)


@routine
def exp_of_sum(high: Real, low: Real) -> Real:
    """exp(high + low) for a tiny `low`, within 0.7 ulp, so that a result which is a float comes out exactly."""
    word, k, r = _reduce(high)
    low = k.fma(-LN2[1], low)
    whole = r + low
    head, error = exact_sum(r.like(1.0), r)
    return _scale(head + polynomial(whole, EXP).fma(whole * whole, error + low), word, high)


@routine
def expm1(x: Real) -> Real:
    # Beyond 709 the power of two could overflow though the result does not, so half of it is used.
    word, k, r = _reduce(x.at_least(-40.0).at_most(710.0))
    half_scale = ((word << 52) + bits_of(0.5)).as_real()
    reduced = _expm1_reduced(k.fma(-LN2[1], r))
    half = reduced.fma(half_scale, half_scale - 0.5)
    return (abs(x) < 2.0**-54).where(x, half + half)


def _half_exp_near_overflow(size: Real) -> Real:
    return exp(size - 2.0) * (math.exp(2) / 2)


@routine
def sinh(x: Real) -> Real:
    size = abs(x)
    grown = expm1(size)
    result = (grown + grown / (grown + 1.0)) * 0.5
    return patch(result, size > ORDINARY, lambda: _half_exp_near_overflow(size)).copysign(x)


@routine
def cosh(x: Real) -> Real:
    size = abs(x)
    grown = exp(size)
    return patch(grown.fma(0.5, 0.5 / grown), size > ORDINARY, lambda: _half_exp_near_overflow(size))


@routine
def tanh(x: Real) -> Real:
    grown = expm1(abs(x).at_most(20.0) * 2.0)
    return (grown / (grown + 2.0)).copysign(x)
