"""Logarithms of the incomplete gamma and beta functions and of Student's distribution, on arrays.

SciPy gives each probability and its complement down to about 1e-300. Beyond that, the logarithm is the log of the
integrand's leading factor less that of a continued fraction, which converges in a few terms so far from the centre.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from workers.arrays import Floats

_SMALLEST = 1e-250
_TERMS = 40
_NEAR_ONE = 0.9
_FAR_T = 1e100  # its square is still a float


def log1mexp(x: Floats) -> Floats:
    """log(1 − exp(x)) (Mächler 2012)."""
    return np.where(x > -np.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def log_gammainc(a: Floats, x: Floats) -> Floats:
    return _log_tail(special.gammainc, special.gammaincc, _far_lower_gamma, a, x)


def log_gammaincc(a: Floats, x: Floats) -> Floats:
    return _log_tail(special.gammaincc, special.gammainc, _far_upper_gamma, a, x)


def beta_tail(a: Floats, b: Floats, x: Floats, y: Floats) -> Floats:
    """I_x(a, b), given y = 1 − x too, since either may be too small for the other to show."""
    a, b, x, y = np.broadcast_arrays(a, b, x, y)
    result, high = np.asarray(special.betainc(a, b, x)), x > _NEAR_ONE
    result[high] = special.betaincc(b[high], a[high], y[high])
    return result


def log_beta_tail(a: Floats, b: Floats, x: Floats, y: Floats) -> Floats:
    return _log_tail(beta_tail, lambda a, b, x, y: beta_tail(b, a, y, x), _far_beta, a, b, x, y)


def log_stdtr(df: Floats, t: Floats) -> Floats:
    df, t = np.broadcast_arrays(df, t)
    tail = np.where(np.abs(t) > _FAR_T, 0.0, special.stdtr(df, -np.abs(t)))
    logarithm, far = np.asarray(np.log(tail)), tail < _SMALLEST
    if far.any():
        logarithm[far] = _far_student(df[far], np.abs(t[far]))
    return np.where(t > 0, np.log1p(-np.where(far, np.exp(logarithm), tail)), logarithm)


def _log_tail(
    tail: Callable[..., Floats], complement: Callable[..., Floats], far: Callable[..., Floats], *arguments: Floats
) -> Floats:
    arrays = np.broadcast_arrays(*arguments)
    probability = tail(*arrays)
    result, high, low = np.asarray(np.log(probability)), probability > 0.5, probability < _SMALLEST
    result[high] = np.log1p(-complement(*(array[high] for array in arrays)))
    if low.any():
        result[low] = np.fmax(far(*(array[low] for array in arrays)), -np.inf)  # NaN only at the end of the range
    return result


def _far_lower_gamma(a: Floats, x: Floats) -> Floats:
    """DLMF 8.9.1."""
    fraction = a + 2 * _TERMS
    for k in range(_TERMS, 0, -1):
        fraction = a + (2 * k - 2) - (a + (k - 1)) * x / (a + (2 * k - 1) + k * x / fraction)
    return a * np.log(x) - x - special.gammaln(a) - np.log(fraction)


def _far_upper_gamma(a: Floats, x: Floats) -> Floats:
    """Legendre's continued fraction."""
    fraction = x - a + (2 * _TERMS + 1)
    for k in range(_TERMS, 0, -1):
        fraction = x - a + (2 * k - 1) - k * (k - a) / fraction
    return a * np.log(x) - x - special.gammaln(a) - np.log(fraction)


def _far_beta(a: Floats, b: Floats, x: Floats, y: Floats) -> Floats:
    log_x, log_y = (np.where(u < v, np.log(u), np.log1p(-v)) for u, v in ((x, y), (y, x)))
    return a * log_x + b * log_y - special.betaln(a, b) - _log_beta_fraction(a, b, x, y)


def _far_student(df: Floats, t: Floats) -> Floats:
    """Half of I_x(df / 2, 1 / 2) at x = df / (df + t²)."""
    log_odds = np.log(df) - 2 * np.log(t)
    log_x, log_y = special.log_expit(log_odds), special.log_expit(-log_odds)
    fraction = _log_beta_fraction(df / 2, np.full_like(df, 0.5), np.exp(log_x), np.exp(log_y))
    return df / 2 * log_x + log_y / 2 - special.betaln(df / 2, 0.5) - fraction - np.log(2)


def _log_beta_fraction(a: Floats, b: Floats, x: Floats, y: Floats) -> Floats:
    """The log of x^a y^b / (B(a, b) I_x(a, b)), by the fraction of DiDonato and Morris (1992)."""
    drift = a * y - b * x + 1

    def denominator(m: int) -> Floats:
        return m + m * (b - m) * x / (a + (2 * m - 1)) + (a + m) * (drift + m * (1 + y)) / (a + (2 * m + 1))

    fraction = denominator(_TERMS)
    for m in range(_TERMS, 0, -1):
        numerator = (a + (m - 1)) * (a + b + (m - 1)) * m * (b - m) * (x / (a + (2 * m - 1))) ** 2
        fraction = (denominator(m - 1) if m > 1 else a * drift / (a + 1)) + numerator / fraction
    return np.log(fraction)
