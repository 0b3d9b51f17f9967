"""The regularised incomplete gamma and beta functions, and Student's distribution function.

Each finds the tail that lies away from the mean, as the density's leading factor over a continued fraction. Two
regions need something else: the centre for large shapes, where the fraction is slow, and the complement for a tiny
shape, where subtraction from 1 would leave no digits.

The leading factor is an exponential, so the error grows in the tails: it is up to about 50 (1 + |log result|) ulp.
"""

import math
from collections.abc import Callable

import numpy as np

from workers.language.backends.llvm.ir import Mask, Real, Variable
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import either, exact_sum, minus_product, patch, polynomial
from workers.language.backends.llvm.library.coefficients import LOG
from workers.language.backends.llvm.library.exponentials import exp, expm1
from workers.language.backends.llvm.library.gamma_functions import (
    ASYMPTOTIC,
    betaln,
    digamma,
    gammaln_of_one_plus,
    gammaln_positive,
)
from workers.language.backends.llvm.library.logarithms import log, log1p
from workers.language.backends.llvm.library.saddle_point import log_poisson

LARGE_SHAPE = 1000.0
CENTRAL_DEVIATIONS = 3.0
"""From that shape on, and within so many standard deviations of the mean, the density is integrated."""

MOST_STEPS = 600
"""Twice what the slowest fraction takes."""


def _continued_fraction(lanes: Mask, first: Real, terms: Callable[[Real], tuple[Real, Real]]) -> Real:
    """first + a₁ / (b₁ + a₂ / (b₂ + …)) in `lanes`, where `terms(m)` is (aₘ, bₘ) and is called for each m in turn.

    Wallis's recurrence needs no division. One in every four steps rescales it and tests for convergence.
    """
    code = first.code
    result, waiting, m = Variable(first), Variable(lanes), Variable(code.real(0.0))
    state = Variable(code.real(1.0)), Variable(code.real(0.0)), Variable(first)
    with code.loop() as loop:
        loop.leave_if(~(waiting.value & (m.value < MOST_STEPS)).any())
        top_before, bottom_before, top = (variable.value for variable in state)
        bottom = code.real(1.0)
        for _ in range(4):
            m.value = m.value + 1.0
            a, b = terms(m.value)
            top, top_before = b.fma(top, a * top_before), top
            bottom, bottom_before = b.fma(bottom, a * bottom_before), bottom
        scale = 1.0 / bottom
        for variable, value in zip(state, (top_before, bottom_before, top), strict=True):
            variable.value = value * scale
        before, now = result.value, state[-1].value
        result.value = waiting.value.where(now, before)
        waiting.value = waiting.value & (abs(now - before) > abs(now) * 1e-15)
    return result.value


def _integral(function: Callable[[Real], Real], end: Real, nodes: int) -> Real:
    """From 0 to `end`, by Gauss and Legendre's rule."""
    code, (points, weights) = end.code, np.polynomial.legendre.leggauss(nodes)
    table, total = code.table([*(points + 1) / 2, *weights / 2]), Variable(code.real(0.0))
    with code.range(nodes) as node:
        total.value = function((table + node).spread() * end).fma((table + node + nodes).spread(), total.value)
    return total.value * end


def _central_tail(excess: Real, variance: Real, log_density: Callable[[Real], Real]) -> Real:
    """The integral over h > 0 of a density that is close to exp(−excess h − variance h² / 2), until that is e⁻⁴⁰."""
    end = (excess.fma(excess, variance * 80.0).sqrt() - excess) / variance
    return _integral(lambda h: exp(log_density(h)), end, 24)


def _log1p_minus_x(x: Real) -> Real:
    """For x from −0.29 to 0.41."""
    s = x / (x + 2.0)
    return s * (s * s).fma(polynomial(s * s, LOG), -x)


def _power_series(a: Real, factor: Callable[[Real], Real], terms: int) -> Real:
    """log(1 + a Σ factor(1) … factor(k) / (k! (a + k))), over k ≥ 1."""
    code = a.code
    term, total = Variable(code.real(1.0)), Variable(code.real(0.0))
    reciprocals = code.table([1 / k for k in range(1, terms + 1)])
    with code.range(terms) as position:
        k = (position + 1).real()
        term.value = term.value * (factor(k) * (reciprocals + position).spread())
        total.value = total.value + term.value / (a + k)
    return log1p(a * total.value)


def gamma_fraction(a: Real, x: Real, lanes: Mask) -> Real:
    """xᵃ exp(−x) / Γ(a), over the tail that lies away from the mean."""
    excess = a - x
    below = excess > -1.0
    # Below the mean aₘ = m x and bₘ = a − x + m. Above it is Legendre's: aₘ = m (a − m) and bₘ = x − a + 1 + 2m.
    first, start, slope = below.where(excess, 1.0 - excess), below.where(x, a), below.where(0.0, -1.0)
    step = 1.0 - slope
    return _continued_fraction(lanes, first, lambda m: (m * m.fma(slope, start), m.fma(step, first)))


@routine
def gamma_tail(a: Real, x: Real, upper: Mask) -> Real:
    excess = a - x
    below, inside = excess > -1.0, (a > 0.0) & (a < math.inf) & (x > 0.0) & (x < math.inf)
    small = inside & (a < 0.5) & (x < 1.5)
    central = inside & (a >= LARGE_SHAPE) & (excess * excess < a * CENTRAL_DEVIATIONS**2)
    lead = exp(  # xᵃ exp(−x) / Γ(a + 1)
        either(a < ASYMPTOTIC, lambda: a.fma(log(x), -x) - gammaln_positive(a + 1.0), lambda: log_poisson(a, x, excess))
    )
    lanes = inside & (lead > 0.0) & ~small & ~central

    tail = lanes.where(lead * (a / gamma_fraction(a, x, lanes)), 0.0)

    def integrated() -> Real:
        outward = below.where(-1.0, 1.0)
        rate = (excess - 1.0) * outward
        return lead * a * _central_tail(abs(excess), a, lambda h: (a - 1.0).fma(_log1p_minus_x(h * outward), rate * h))

    def summed() -> Real:
        log_lower = a.fma(log(x), _power_series(a, lambda _: -x, 21) - gammaln_of_one_plus(a))
        return upper.where(-expm1(log_lower), exp(log_lower))

    tail = patch(tail, central, integrated)
    result = patch((below ^ upper).where(tail, 1.0 - tail), small, summed)
    # Where a or x is zero or infinite, the larger of them decides, and equal ones have no limit.
    at_edges = ((a >= 0.0) & (x >= 0.0) & (abs(excess) > 0.0)).where(((a > x) ^ upper).where(0.0, 1.0), math.nan)
    return inside.where(result, at_edges)


def gammainc(a: Real, x: Real) -> Real:
    return gamma_tail(a, x, a.code.constant(Mask, False))


def gammaincc(a: Real, x: Real) -> Real:
    return gamma_tail(a, x, a.code.constant(Mask, True))


class BetaTail:
    """The tail of a beta distribution that lies away from its mean.

    The smaller of x and y = 1 − x must have all its digits. The shapes and the ends are exchanged where `swapped`, so
    that the tail is always I(x; a, b).
    """

    def __init__(self, a: Real, b: Real, x: Real, y: Real) -> None:
        total, total_error = exact_sum(a.at_least(b), a.at_most(b))
        left = x < y
        nearer = left.where(x, y)
        # a − (a + b) x, without rounding. The powers of two keep the factors within the range of an exact product.
        excess = minus_product(left.where(a, b), total * 2.0**-30, nearer * 2.0**30) - total_error * nearer
        excess = left.where(excess, -excess)
        self.swapped = swapped = excess + (y - x) < 0.0
        self.a, self.b = swapped.where(b, a), swapped.where(a, b)
        self.x, self.y = swapped.where(y, x), swapped.where(x, y)
        self.total, self.excess = total, swapped.where(-excess, excess)

    def log_powers(self) -> Real:
        """log(xᵃ yᵇ)."""
        left = self.x < self.y
        nearer = left.where(self.x, self.y)
        return left.where(self.a, self.b).fma(log(nearer), left.where(self.b, self.a) * log1p(-nearer))

    def lead(self) -> Real:
        """xᵃ yᵇ / B(a, b), from the binomial probability of a successes and b failures."""
        a, b, total = self.a, self.b, self.total

        def direct() -> Real:
            ways = gammaln_positive(total + 1.0) - gammaln_positive(a + 1.0) - gammaln_positive(b + 1.0)
            return self.log_powers() + ways

        def without_cancellation() -> Real:
            joint = log_poisson(a, total * self.x, self.excess) + log_poisson(b, total * self.y, -self.excess)
            return joint - log_poisson(total, total, a.like(0.0))

        return exp(either(total < ASYMPTOTIC, direct, without_cancellation)) * (a.at_most(b) * (a.at_least(b) / total))

    def by_fraction(self, lanes: Mask, lead: Real) -> Real:
        """The even part of the usual fraction, in DiDonato and Morris's form (1992), which is stable near x = 1."""
        a, b, x, shifted, slope = self.a, self.b, self.x, self.excess + 1.0, self.y + 1.0
        lanes, reciprocal = lanes & (lead > 0.0), Variable(1.0 / (a + 1.0))

        def terms(m: Real) -> tuple[Real, Real]:
            before, after = reciprocal.value, 1.0 / (a + m.fma(2.0, 1.0))
            reciprocal.value = after
            shared = (b - m) * x * m
            numerator = ((a + (m - 1.0)) * before) * ((self.total + (m - 1.0)) * x * before) * shared
            return numerator, ((a + m) * after).fma(m.fma(slope, shifted), shared.fma(before, m))

        return lanes.where(lead / _continued_fraction(lanes, a * reciprocal.value * shifted, terms), 0.0)

    def by_integration(self, lead: Real) -> Real:
        a, b, x, y = self.a, self.b, self.x, self.y
        rate = (y - x) - self.excess

        def log_density(h: Real) -> Real:
            """At x − h x y, relative to that at x."""
            return (a - 1.0).fma(_log1p_minus_x(-h * y), (b - 1.0).fma(_log1p_minus_x(h * x), rate * h))

        return lead * _central_tail(self.excess, self.total * x * y, log_density)

    def complement_for_tiny_shape(self) -> Real:
        """Every term of log I is of the order of a. So is log(a B(a, b)), as an integral of the digamma function."""
        a, b, x = self.a, self.b, self.x
        log_factor = _integral(lambda t: digamma(b + 1.0 + t) - digamma(t + 1.0), a, 5) - log1p(a / b)
        return -expm1(a.fma(log(x), log_factor) + _power_series(a, lambda k: (k - b) * x, 56))


def betainc(a: Real, b: Real, x: Real) -> Real:
    return beta_tail(a, b, x, 1.0 - x)


@routine
def beta_tail(a: Real, b: Real, x: Real, y: Real) -> Real:
    """I(x; a, b), given y = 1 − x too, since either may be too small for the other to show."""
    side, least = BetaTail(a, b, x, y), a.at_most(b)
    inside = (least > 0.0) & (side.total < math.inf) & (x > 0.0) & (y > 0.0)
    variance = side.total * side.x * side.y
    central = inside & (least >= LARGE_SHAPE) & (side.excess * side.excess < variance * CENTRAL_DEVIATIONS**2)
    lead = side.lead()
    tail = patch(side.by_fraction(inside & ~central, lead), central, lambda: side.by_integration(lead)).at_most(1.0)
    result = side.swapped.where(1.0 - tail, tail)
    result = patch(result, inside & side.swapped & (side.a < 0.125), side.complement_for_tiny_shape)
    # A shape of zero or infinity puts all the mass at one end.
    at_edges = ((x > 0.0) & (y > 0.0)).where((a < b).where(1.0, 0.0), abs(x))
    valid = (a >= 0.0) & (b >= 0.0) & (x >= 0.0) & (y >= 0.0) & ~(a.equals(b) & (a.equals(0.0) | a.equals(math.inf)))
    return valid.where(inside.where(result, at_edges), math.nan)


@routine
def stdtr(df: Real, t: Real) -> Real:
    """Both tails together are I(df / (df + t²); df / 2, ½)."""
    df, farthest = df.at_most(1e30), 1e100  # From there on it is normal; and from there on a tail is a pure power.
    ratio = abs(t) / df.sqrt()
    square = ratio.at_most(farthest) * ratio.at_most(farthest)
    x = 1.0 / (square + 1.0)
    side = BetaTail(df * 0.5, df.like(0.5), x, square * x)
    tail = side.by_fraction(df > 0.0, exp(side.log_powers() - betaln(side.a, side.b))).at_most(1.0)
    half = side.swapped.where(1.0 - tail, tail) * 0.5
    half = patch(half, ratio > farthest, lambda: half * exp(df * (log(df.sqrt() * farthest) - log(abs(t)))))
    return ((df > 0.0) & ~t.is_nan()).where((t > 0.0).where(1.0 - half, half), math.nan)
