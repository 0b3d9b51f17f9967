"""For each function of the vector library: its exact value, NumPy's or SciPy's version, and where to compare them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import mpmath as mp
import numpy as np
from scipy import special

LARGEST = np.finfo(float).max
SMALLEST = 5e-324


def between(low, high):
    return lambda rng, count: rng.uniform(low, high, count)


def sizes(low=SMALLEST, high=LARGEST):
    """Even on a logarithmic scale."""
    return lambda rng, count: np.exp(rng.uniform(np.log(low), np.log(high), count))


def signed(draw):
    return lambda rng, count: draw(rng, count) * rng.choice([-1, 1], count)


def negative(draw):
    return lambda rng, count: -draw(rng, count)


def around(*centres):
    return lambda rng, count: rng.choice(centres, count) + signed(sizes(1e-17, 0.3))(rng, count)


def both(first, second):
    return lambda rng, count: (first(rng, count), second(rng, count))


def quarter_turns(rng, count):
    """The floats nearest to multiples of π/2, where argument reduction cancels most."""
    return np.array([float(int(k) * mp.pi / 2) for k in sizes(1, 1e12)(rng, count)])


def whole_range_powers(bases):
    def draw(rng, count):
        base = bases(rng, count)
        return base, rng.uniform(-745, 709, count) / np.log(base)

    return draw


def exact_ndtri(p):
    x = mp.mpf(special.ndtri(float(p)))
    return x - (mp.ncdf(x) - p) / mp.npdf(x)


def exact_erfinv(y):
    x = mp.mpf(special.erfinv(float(y)))
    return x - (mp.erf(x) - y) * mp.sqrt(mp.pi) / 2 * mp.exp(x * x)


def exact_log_ndtr(x):
    if x < -1e20:
        return -x * x / 2 - mp.log(-x)
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def exact_betaln(a, b):
    with mp.extraprec(max(0, mp.mag(max(a, b)))):
        return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def exact_mod(x, y):
    with mp.workprec(2200):
        return x - y * mp.floor(x / y)


def gamma_points(shapes, deviations=None):
    """Draws from the distribution, or points up to so many standard deviations from its mean."""

    def draw(rng, count):
        a = shapes(rng, count)
        if deviations is None:
            return a, rng.gamma(a).clip(1e-300)
        return a, abs(a + np.sqrt(a) * rng.uniform(-deviations, deviations, count))

    return draw


def beta_points(first, second, deviations=None):
    def draw(rng, count):
        a, b = first(rng, count), second(rng, count)
        if deviations is None:
            return a, b, rng.beta(a, b).clip(1e-300, 1 - 1e-16)
        return a, b, special.expit(np.log(a / b) + np.sqrt(1 / a + 1 / b) * rng.uniform(-1, 1, count) * deviations)

    return draw


def positive_series(ratio):
    """1 + r(0) + r(0) r(1) + …, in fixed point, which is far quicker than mpmath's floats."""
    one = total = term = 1 << (mp.mp.prec + 20)
    for k in itertools.count():
        top, bottom = ratio(k)
        term = term * top // bottom
        total += term
        if term < total >> mp.mp.prec:
            return mp.mpf(total) / one


def whole_multiples(*numbers):
    """1 and the numbers, times a power of two that makes them all whole."""
    shift = max(0, *(-mp.mpf(number).exp for number in numbers))
    return 1 << shift, *(int(mp.ldexp(number, shift)) for number in numbers)


def exact_gammainc(a, x):
    one, whole_a, whole_x = whole_multiples(a, x)
    series = positive_series(lambda k: (whole_x, whole_a + (k + 1) * one))
    return mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1)) * series


def complement(function, *arguments):
    """1 − function, with as many more bits as the subtraction takes."""
    for bits in (0, 200, 1100):
        with mp.extraprec(bits):
            rest = 1 - function(*arguments)
        if rest > mp.ldexp(1, -50 - bits):
            break
    return max(rest, mp.mpf(0))


def beta_series(a, b, x):
    one, whole_a, whole_b, whole_x = whole_multiples(a, b, x)
    series = positive_series(lambda k: ((whole_a + whole_b + k * one) * whole_x, (whole_a + (k + 1) * one) * one))
    return mp.exp(a * mp.log(x) + b * mp.log1p(-x) - exact_betaln(a, b)) * series / a


def exact_betainc(a, b, x):
    if x in (0, 1):
        return x
    return beta_series(a, b, x) if x < 0.7 else complement(beta_series, b, a, 1 - x)


def exact_stdtr(df, t):
    with mp.extraprec(100):
        half = exact_betainc(df / 2, mp.mpf(0.5), df / (df + t * t)) / 2
    return half if t < 0 else 1 - half


def reflection_terms(x):
    return 0 if x > 0 else max(abs(mp.loggamma(1 - x)), abs(mp.log(abs(mp.sinpi(x)) / mp.pi)))


def betaln_terms(a, b):
    small, large = sorted([a, b])
    return max(1, abs(mp.loggamma(small)), mp.loggamma(a + b) if large < 8 else 0)


@dataclass(frozen=True)
class Reference:
    """`regions` draw arguments, the typical ones first. Errors count in ulp of the result, or of `terms` if larger."""

    exact: Callable
    rival: Callable
    ulps: float
    regions: list
    terms: Callable | None = None
    exponential: bool = False  # The ulp is then scaled by 1 + |log result|: the result is the exponential of a sum.
    few: bool = False  # Its exact values are slow to compute.

    def arguments(self, count, seed=0):
        rng = np.random.default_rng(seed)
        with mp.workprec(150):
            return np.hstack([np.atleast_2d(region(rng, count)) for region in self.regions])

    def judge(self, arguments):
        """A function from results at these arguments to their errors in ulp."""
        with mp.workprec(150):
            points = [[mp.mpf(x) for x in point] for point in arguments.T]
            exact = [self.exact(*point) for point in points]
            rounded = np.array([float(value) for value in exact])
            terms = [float(self.terms(*point)) if self.terms else 0 for point in points]
            ulp = np.spacing(np.maximum(abs(rounded), terms).clip(max=LARGEST / 2))
            if self.exponential:
                ulp *= 1 + abs(np.log(rounded.clip(SMALLEST)))
            residue = [float((value - near) / unit) for value, near, unit in zip(exact, rounded, ulp, strict=True)]

        def errors(results):
            with np.errstate(all="ignore"):
                return np.where(np.isinf(rounded) & (results == rounded), 0, abs((results - rounded) / ulp - residue))

        return errors


def bessel(name):
    order, regions = int(name[1]), [between(0, 12), sizes(1e-300, 1e8)]
    if name[0] == "j":
        exact = partial(mp.besselj, order)
        return Reference(exact, getattr(special, name), 10, regions, lambda x: min(x**order, 1 / mp.sqrt(x)), few=True)
    function, sign = (mp.besseli, -1) if name[0] == "i" else (mp.besselk, 1)
    return Reference(lambda x: function(order, x) * mp.exp(sign * x), getattr(special, name), 10, regions, few=True)


ANY = signed(sizes())
TINY = signed(sizes(SMALLEST, 1))
MODERATE = signed(sizes(1e-9, 50))
EXPONENTS = [between(-5, 5), between(-750, 712), between(-746, -707), between(707, 711), TINY, MODERATE]
POSITIVE = [between(0, 10), sizes(), sizes(SMALLEST, 1e-307), around(1), between(0.5, 2)]
ANGLES = [between(-10, 10), ANY, signed(sizes(1e-9, 1e12)), quarter_turns, around(0, np.pi / 2)]
SINES = [between(-1, 1), TINY, around(-0.5, 0.5), signed(lambda rng, count: 1 - sizes(1e-16, 1)(rng, count))]
GAMMAS = [between(0, 20), between(0, 3), sizes(), around(0.5, 1, 1.4616321449683623, 2, 8), between(-30, 0), TINY]
GAMMAS += [lambda rng, count: np.round(sizes(1, 1e3)(rng, count)) * -1 + signed(sizes(1e-12, 0.5))(rng, count)]
WHOLE = [between(-10, 10), ANY, signed(sizes(2.0**50, 2.0**54)), around(-1, 0, 1, 2)]
SHAPES = sizes(0.01, 3000)
INCOMPLETE_GAMMAS = [gamma_points(between(1, 10)), gamma_points(SHAPES), gamma_points(sizes(0.5, 1e5), 35)]
INCOMPLETE_GAMMAS += [gamma_points(sizes(500, 1e6), 4), both(sizes(1e-20, 2), between(0, 4))]
INCOMPLETE_GAMMAS += [both(sizes(1e-300, 10), sizes(SMALLEST, 700)), both(SHAPES, sizes(1e-9, 700))]

REFERENCES = {
    "exp": Reference(mp.exp, np.exp, 1.5, EXPONENTS),
    "expm1": Reference(mp.expm1, np.expm1, 2.5, EXPONENTS),
    "sinh": Reference(mp.sinh, np.sinh, 3, EXPONENTS),
    "cosh": Reference(mp.cosh, np.cosh, 3, EXPONENTS),
    "tanh": Reference(mp.tanh, np.tanh, 3, EXPONENTS),
    "expit": Reference(mp.sigmoid, special.expit, 3, EXPONENTS),
    "softplus": Reference(lambda x: mp.log1p(mp.exp(x)), lambda x: np.logaddexp(0, x), 3, EXPONENTS),
    "log": Reference(mp.log, np.log, 2, POSITIVE),
    "log2": Reference(lambda x: mp.log(x, 2), np.log2, 3, POSITIVE),
    "cbrt": Reference(lambda x: mp.sign(x) * mp.cbrt(abs(x)), np.cbrt, 1.5, WHOLE),
    "hypot": Reference(mp.hypot, np.hypot, 1.5, [both(MODERATE, MODERATE), both(ANY, ANY), both(TINY, TINY)]),
    "asinh": Reference(mp.asinh, np.asinh, 3, [MODERATE, ANY]),
    "acosh": Reference(mp.acosh, np.acosh, 3, [between(1, 3), sizes(1)]),
    "atanh": Reference(mp.atanh, np.atanh, 3, SINES),
    **{name: bessel(name) for name in ("j0", "j1", "i0e", "i1e", "k0e", "k1e")},
    "log10": Reference(mp.log10, np.log10, 0.51, POSITIVE),
    "log1p": Reference(mp.log1p, np.log1p, 2, [between(-1, 3), sizes(), sizes(1e300), *SINES]),
    "logaddexp": Reference(
        lambda x, y: max(x, y) + mp.log1p(mp.exp(-abs(x - y))),
        np.logaddexp,
        3,
        [both(between(-20, 20), between(-20, 20)), both(MODERATE, MODERATE), both(TINY, between(-750, 0))],
        terms=lambda x, y: -max(x, y),
    ),
    "xlogy": Reference(lambda x, y: x * mp.log(y), special.xlogy, 3, [both(MODERATE, sizes())]),
    "xlog1py": Reference(lambda x, y: x * mp.log1p(y), special.xlog1py, 3, [both(MODERATE, between(-1, 3))]),
    "power": Reference(
        mp.power,
        np.power,
        1.5,
        [
            both(between(0, 10), between(-5, 5)),
            whole_range_powers(sizes()),
            whole_range_powers(between(0.5, 2)),
            whole_range_powers(lambda rng, count: 1 + signed(sizes(1e-15, 0.1))(rng, count)),
            both(between(-10, 0), lambda rng, count: rng.integers(-300, 300, count)),
        ],
    ),
    "mod": Reference(
        exact_mod, np.mod, 0.5, [both(between(-99, 99), between(-5, 5)), both(ANY, ANY), both(MODERATE, MODERATE)]
    ),
    "floor": Reference(mp.floor, np.floor, 0, WHOLE),
    "ceil": Reference(mp.ceil, np.ceil, 0, WHOLE),
    "sin": Reference(mp.sin, np.sin, 3.5, ANGLES),
    "cos": Reference(mp.cos, np.cos, 3.5, ANGLES),
    "tan": Reference(mp.tan, np.tan, 4.5, ANGLES),
    "asin": Reference(mp.asin, np.asin, 2.5, SINES),
    "acos": Reference(mp.acos, np.acos, 2, SINES),
    "atan": Reference(mp.atan, np.atan, 2.5, [between(-3, 3), ANY, MODERATE, around(1)]),
    "atan2": Reference(mp.atan2, np.atan2, 3, [both(between(-3, 3), between(-3, 3)), both(ANY, ANY)]),
    "erf": Reference(mp.erf, special.erf, 2.5, [between(-3, 3), TINY, MODERATE, around(1)]),
    "erfc": Reference(mp.erfc, special.erfc, 6, [between(-3, 3), between(-7, 28), TINY, MODERATE]),
    "erfinv": Reference(exact_erfinv, special.erfinv, 6, SINES),
    "ndtr": Reference(mp.ncdf, special.ndtr, 6, [between(-4, 4), between(-39, 9), TINY, MODERATE]),
    "log_ndtr": Reference(
        exact_log_ndtr, special.log_ndtr, 6, [between(-4, 4), between(-39, 39), negative(sizes()), MODERATE]
    ),
    "ndtri": Reference(
        exact_ndtri,
        special.ndtri,
        6,
        [between(0, 1), sizes(SMALLEST, 1), around(0.5), lambda rng, count: 1 - sizes(2e-16, 1)(rng, count)],
    ),
    "gammaln": Reference(lambda x: mp.loggamma(x).real, special.gammaln, 6, GAMMAS, terms=reflection_terms),
    "digamma": Reference(mp.digamma, special.digamma, 6, GAMMAS, terms=lambda x: 0 if x > 0 else mp.log(3 - x)),
    "betaln": Reference(
        exact_betaln,
        special.betaln,
        8,
        [
            both(between(0, 20), between(0, 20)),
            both(sizes(1e-3, 1e18), sizes(1e-3, 1e18)),
            both(sizes(1e-300, 1e300), sizes(1e-300, 1e300)),
        ],
        terms=betaln_terms,
    ),
    "gammainc": Reference(exact_gammainc, special.gammainc, 60, INCOMPLETE_GAMMAS, exponential=True),
    "gammaincc": Reference(
        lambda a, x: complement(exact_gammainc, a, x), special.gammaincc, 60, INCOMPLETE_GAMMAS, exponential=True
    ),
    "betainc": Reference(
        exact_betainc,
        special.betainc,
        60,
        [
            beta_points(between(1, 10), between(1, 10)),
            beta_points(SHAPES, SHAPES),
            beta_points(sizes(1, 3000), sizes(1, 3000), 30),
            beta_points(sizes(500, 1e5), sizes(500, 1e5), 4),
            beta_points(SHAPES, sizes(1e3, 1e12)),
            beta_points(sizes(1e3, 1e12), SHAPES),
            lambda rng, count: (*sizes(1e-20, 30)(rng, (2, count)), rng.random(count)),
        ],
        exponential=True,
    ),
    "stdtr": Reference(
        exact_stdtr,
        special.stdtr,
        60,
        [
            both(between(1, 30), between(-4, 4)),
            both(sizes(1e-3, 1e18), between(-4, 4)),
            both(sizes(1e-3, 1e18), between(-37, 9)),
            both(sizes(1e-3, 10), signed(sizes(1e-20, LARGEST))),
        ],
        exponential=True,
    ),
}
