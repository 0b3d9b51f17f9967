"""Maps from a standard normal z to the distributions whose quantiles have no closed form.

Each works from the nearer tail's probability, so it keeps its relative accuracy out to |z| = 37. Inverting
a cdf takes about a microsecond; with constant parameters, a table built once takes a hundredth of that.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from workers.arrays import Floats

_REACH = 8  # tables span |z| < 8; the few points beyond are inverted exactly
_KNOTS_PER_UNIT = 256
_TOLERANCE = 1e-10
_MOST_COUNTS = 20_000
_LOG_SMALL = -40.0  # below this, the leading term of a cdf's series is exact in float64


def _log_gamma(z: Floats, shape: Floats) -> Floats:
    tail, upper = special.ndtr(-np.abs(z)), z > 0
    x = np.empty_like(z)
    x[upper] = special.gammainccinv(shape[upper], tail[upper])
    x[~upper] = special.gammaincinv(shape[~upper], tail[~upper])
    leading = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape
    return np.where(leading < _LOG_SMALL, leading, np.log(x))


def _log_beta(z: Floats, a: Floats, b: Floats) -> Floats:
    log_x = (special.log_ndtr(z) + np.log(a) + special.betaln(a, b)) / a
    inverted = log_x + np.log1p(b) >= _LOG_SMALL
    for side, invert in ((z > 0, special.betainccinv), (z <= 0, special.betaincinv)):
        at = side & inverted
        x = invert(a[at], b[at], special.ndtr(-np.abs(z[at])))
        log_x[at] = np.where(x > 0, np.log(x), log_x[at])  # SciPy gives up on a few tails below 1e-100
    return log_x


def _logit_beta(z: Floats, a: Floats, b: Floats) -> Floats:
    log_x = _log_beta(z, a, b)
    logit = log_x - np.log1p(-np.exp(log_x))
    high = ~(log_x < -0.01)
    log_rest = _log_beta(-z[high], b[high], a[high])
    logit[high] = np.log1p(-np.exp(log_rest)) - log_rest
    return logit


def _asinh_student_t(z: Floats, df: Floats) -> Floats:
    tail = -np.abs(z)
    # Far out, twice the tail probability is the beta(df/2, 1/2) cdf at df / t².
    log_ratio = (special.log_ndtr(tail) + np.log(df) + special.betaln(df / 2, 0.5)) / (df / 2)
    far = np.log(2) + (np.log(df) - log_ratio) / 2
    near = np.arcsinh(-special.stdtrit(df, special.ndtr(tail)))
    return np.copysign(np.where(log_ratio < _LOG_SMALL, far, near), z)


# A smooth function of z, and the function that turns it into the variable.
_CONTINUOUS: dict[str, tuple[Callable[..., Floats], Callable[[Floats], Floats]]] = {
    "gamma": (_log_gamma, np.exp),
    "beta": (_logit_beta, special.expit),
    "student_t": (_asinh_student_t, np.sinh),
}


def _count_threshold(family: str, count: Floats, *parameters: Floats) -> Floats:
    """The z at which a count gives way to the next."""
    if family == "poisson":
        below, above = special.gammaincc(count + 1, *parameters), special.gammainc(count + 1, *parameters)
    else:
        n, p = parameters
        below = np.where(count < n, special.betainc(n - count, count + 1, 1 - p), 1)
        above = np.where(count < n, special.betainc(count + 1, n - count, p), 0)
    threshold = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.where(count < 0, -np.inf, threshold)


def _count(family: str, z: Floats, *parameters: Floats) -> Floats:
    """The least count whose threshold reaches z: gallop from a normal guess, then bisect."""
    z = z.clip(-38, 38)
    mean = parameters[0] if family == "poisson" else parameters[0] * parameters[1]
    variance = mean if family == "poisson" else mean * (1 - parameters[1])
    probe = np.maximum(np.round(mean + np.sqrt(variance) * z), 0)
    too_low, enough = np.full_like(z, -np.inf), np.full_like(z, np.inf)
    enough[~(probe < 2.0**52)] = probe[~(probe < 2.0**52)]
    unsettled, stride = np.flatnonzero(probe < 2.0**52), 1.0
    while unsettled.size and stride < 2.0**120:
        at = probe[unsettled]
        reached = _count_threshold(family, at, *(p[unsettled] for p in parameters)) >= z[unsettled]
        enough[unsettled[reached]], too_low[unsettled[~reached]] = at[reached], at[~reached]
        unsettled = unsettled[enough[unsettled] - too_low[unsettled] > 1]
        low, high = too_low[unsettled], enough[unsettled]
        middle = np.where(np.isinf(high), low + stride, np.floor((low + high) / 2))
        probe[unsettled] = np.where(np.isinf(low), high - stride, middle)
        stride *= 2
    return enough


def _invert(family: str, z: Floats, *parameters: Floats | float) -> Floats:
    z, *columns = (array.ravel() for array in np.broadcast_arrays(z, *parameters))
    if family not in _CONTINUOUS:
        return _count(family, z, *columns)
    smooth, finish = _CONTINUOUS[family]
    return finish(smooth(z, *columns))


def _cubic_table(family: str, parameters: tuple[float, ...]) -> Callable[[Floats], Floats] | None:
    """Cubics through each four neighbouring knots, or None if they miss the exact values between knots."""
    smooth, finish = _CONTINUOUS[family]
    cells = 2 * _REACH * _KNOTS_PER_UNIT

    def at(positions: Floats) -> Floats:
        return smooth(*np.broadcast_arrays(positions / _KNOTS_PER_UNIT - _REACH, *parameters))

    knots = at(np.arange(-1.0, cells + 3))
    before, start, end, after = knots[:-3], knots[1:-2], knots[2:-1], knots[3:]
    cubic = (after - before) / 6 + (start - end) / 2
    quadratic = (before + end) / 2 - start
    linear = end - start - quadratic - cubic

    def interpolate(positions: Floats) -> Floats:
        cell = positions.astype(np.intp)
        offset = positions - cell
        value = cubic.take(cell, mode="clip")
        for coefficient in (quadratic, linear, start):
            value *= offset
            value += coefficient.take(cell, mode="clip")
        return value

    between = np.arange(0.5, cells, 8)
    if not np.allclose(interpolate(between), at(between), rtol=_TOLERANCE, atol=_TOLERANCE):
        return None
    return lambda z: finish(interpolate((z + _REACH) * _KNOTS_PER_UNIT))


def _count_table(family: str, parameters: tuple[float, ...]) -> Callable[[Floats], Floats] | None:
    least, most = _invert(family, np.array([-_REACH, _REACH], float), *parameters)
    if not most - least < _MOST_COUNTS:
        return None
    thresholds = _count_threshold(family, np.arange(least, most), *map(np.asarray, parameters))
    return lambda z: least + np.searchsorted(thresholds, z)


@lru_cache(maxsize=256)
def _table(family: str, parameters: tuple[float, ...]) -> Callable[[Floats], Floats] | None:
    return (_cubic_table if family in _CONTINUOUS else _count_table)(family, parameters)


def exact(z: Floats, first: Floats, second: Floats, out: Floats, family: str) -> None:
    """Families with one parameter pass it twice."""
    parameters = (first, second) if family in ("beta", "binomial") else (first,)
    out[...] = _invert(family, np.broadcast_to(z, out.shape), *parameters).reshape(out.shape)


def tabulated(z: Floats, out: Floats, family: str, *parameters: float) -> None:
    table = _table(family, parameters)
    if table is None:
        out[...] = _invert(family, z, *parameters).reshape(z.shape)
        return
    out[...] = table(z)
    if not (z.min() > -_REACH and z.max() < _REACH):
        beyond = ~(np.abs(z) < _REACH)
        out[beyond] = _invert(family, z[beyond], *parameters)
