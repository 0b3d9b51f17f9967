"""Maps from a standard normal z to the distributions whose quantiles have no closed form.

Each works from the nearer tail's probability, so it keeps its relative accuracy. Beyond |z| = 37, where only a
truncated distribution goes, it works from that probability's logarithm. Inverting a cdf takes about a microsecond;
with constant parameters, a table built once takes a hundredth of that.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from workers.arrays import Floats
from workers.language import incomplete

TWO_PARAMETERS = ("beta", "logit_beta", "binomial", "negative_binomial")

_REACH = 8  # tables span |z| < 8; the few points beyond are inverted exactly
_KNOTS_PER_UNIT = 256
_TOLERANCE = 1e-10
_LEAST_TABULATED = {"gamma": 0.01, "beta": 0.2, "logit_beta": 0.2, "student_t": 0.5}
_MOST_COUNTS = 20_000
_DEEP = 37.5  # beyond this z, a tail probability underflows
_LOG_RANGE = 740.0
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


def _log_beta_tails(logit: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    x, y = special.expit(logit), special.expit(-logit)
    return incomplete.log_beta_tail(a, b, x, y), incomplete.log_beta_tail(b, a, y, x)


class _Continuous(NamedTuple):
    """A family on a scale where its quantile is a smooth function of z, such as the log or the logit."""

    smooth: Callable[..., Floats]
    finish: Callable[[Floats], Floats]
    """From that scale to the variable."""
    log_tails: Callable[..., tuple[Floats, Floats]]
    """At a point of that scale."""


_CONTINUOUS = {
    "gamma": _Continuous(
        _log_gamma, np.exp, lambda s, a: (incomplete.log_gammainc(a, np.exp(s)), incomplete.log_gammaincc(a, np.exp(s)))
    ),
    "beta": _Continuous(_logit_beta, special.expit, _log_beta_tails),
    "logit_beta": _Continuous(_logit_beta, np.asarray, _log_beta_tails),
    "student_t": _Continuous(
        _asinh_student_t,
        np.sinh,
        lambda s, df: (incomplete.log_stdtr(df, np.sinh(s)), incomplete.log_stdtr(df, -np.sinh(s))),
    ),
}


def _bisected(family: _Continuous, z: Floats, *parameters: Floats) -> Floats:
    point, goal = np.zeros_like(z), special.log_ndtr(-np.abs(z))
    for halving in range(1, 60):
        below, above = family.log_tails(point, *parameters)
        point += np.where(np.where(z > 0, above > goal, below < goal), _LOG_RANGE, -_LOG_RANGE) / 2**halving
    return point


def _count_threshold(family: str, count: Floats, *parameters: Floats) -> Floats:
    """The z at which a count gives way to the next."""
    if family == "poisson":
        lower = upper = np.broadcast_arrays(count + 1, *parameters)
        below, above = special.gammaincc(*lower), special.gammainc(*upper)
        logs: tuple[Callable[..., Floats], ...] = incomplete.log_gammaincc, incomplete.log_gammainc
    else:
        first, second = parameters
        if family == "binomial":
            a, x, y = first - count, 1 - second, second
        else:
            a, x, y = second, second / (first + second), first / (first + second)
        lower, upper = np.broadcast_arrays(a, count + 1, x, y), np.broadcast_arrays(count + 1, a, y, x)
        below, above = (np.where(a > 0, incomplete.beta_tail(*side), end) for side, end in ((lower, 1), (upper, 0)))
        logs = incomplete.log_beta_tail, incomplete.log_beta_tail
    threshold = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    for sign, log_tail, arguments in zip((1, -1), logs, (lower, upper), strict=True):
        if (deep := (sign * threshold < -_DEEP) & (lower[0] > 0) & (count >= 0)).any():
            threshold[deep] = sign * special.ndtri_exp(log_tail(*(each[deep] for each in arguments)))
    return np.where(count < 0, -np.inf, threshold)


def _mean_and_variance(family: str, first: Floats, second: Floats | float = 0.0) -> tuple[Floats, Floats]:
    if family == "binomial":
        return first * second, first * second * (1 - second)
    return first, first if family == "poisson" else np.minimum(first + first**2 / second, 100 * first**2 + first)


def _count(family: str, z: Floats, *parameters: Floats) -> Floats:
    """The least count whose threshold reaches z: gallop from a normal guess, then bisect."""
    z = np.where(np.isinf(z), z.clip(-38, 38), z)
    mean, variance = _mean_and_variance(family, *parameters)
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
    rules = _CONTINUOUS[family]
    points = rules.smooth(z, *columns)
    if (deep := (np.abs(z) > _DEEP) & (np.abs(z) < np.inf)).any():
        points[deep] = _bisected(rules, z[deep], *(column[deep] for column in columns))
    return rules.finish(points)


def _cubic_table(family: str, parameters: tuple[float, ...]) -> Callable[[Floats], Floats] | None:
    """Cubics through each four neighbouring knots, or None if they miss the exact values between knots."""
    smooth, finish, _ = _CONTINUOUS[family]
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


def suits_a_table(family: str, parameters: Floats) -> bool:
    """With a small shape, a quantile function bends too sharply for a table."""
    return bool(parameters.min() >= _LEAST_TABULATED.get(family, 0))


def exact(z: Floats, first: Floats, second: Floats, out: Floats, family: str) -> None:
    """Families with one parameter pass it twice."""
    parameters = (first, second) if family in TWO_PARAMETERS else (first,)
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
