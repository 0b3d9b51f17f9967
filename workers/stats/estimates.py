"""From means to estimates with standard errors and 95% intervals."""

import math
import sys
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from workers.arrays import Floats
from workers.result import Estimate
from workers.stats.mean import Mean

UNKNOWN = Estimate(value=None, std_error=None, interval=None)
ALL_ZERO = Estimate(value=0.0, std_error=None, interval=None)
"""Of a quantity that was zero in every sample, so that nothing is known of its scale."""
_LOG_SMALLEST, _LOG_LARGEST = math.log(sys.float_info.min), math.log(sys.float_info.max)


def half_width(degrees: float) -> float:
    """Standard errors from an estimate to either end of its 95% interval, by Student's t."""
    return float(stdtrit(degrees, 0.975)) if degrees > 0 else math.nan


def estimate(value: float, error: float, degrees: float) -> Estimate:
    reach = error * half_width(degrees)
    interval = (value - reach, value + reach) if math.isfinite(value + reach) else None
    return Estimate(value=value, std_error=error if math.isfinite(value) else None, interval=interval)


def exponential(logarithm: Estimate, log_factor: float = 0.0) -> Estimate:
    """exp(`logarithm` + `log_factor`), with an interval that stays positive."""

    def exp(x: float | None) -> float | None:
        return math.exp(x + log_factor) if x is not None and _LOG_SMALLEST < x + log_factor < _LOG_LARGEST else None

    value = exp(logarithm.value)
    if value is None or logarithm.std_error is None or logarithm.interval is None:
        return Estimate(value=value, std_error=None, interval=None)
    low, high = logarithm.interval
    return Estimate(value=value, std_error=value * logarithm.std_error, interval=(exp(low), exp(high)))


def values_and_errors(mean: Mean) -> tuple[Floats, Floats]:
    """NaN where no unit had any weight, or the value is outside float64."""
    # Two factors, because the unit alone may overflow where the product does not.
    root = np.exp(mean.log_unit / 2)
    values = mean.mean * root * root
    known = (mean.weight > 0) & ((values != 0) | (mean.mean == 0))
    return np.where(known, values, np.nan), np.where(known, mean.error * root * root, np.nan)


def logs_and_errors(mean: Mean) -> tuple[Floats, Floats]:
    """The log of the mean, never the mean of the logs, and its error."""
    positive = np.where(mean.mean > 0, mean.mean, np.nan)
    return np.log(positive) + mean.log_unit, mean.error / positive


def named_estimates(names: Sequence[str], mean: Mean) -> dict[str, Estimate]:
    """One estimate for each row of `mean`."""
    values, errors = values_and_errors(mean)
    rows = zip(names, values.tolist(), errors.tolist(), (mean.ess - 1).tolist(), strict=True)
    return {name: estimate(value, error, degrees) for name, value, error, degrees in rows}


def total_estimates(mean: Mean, name: str = "z") -> dict[str, Estimate]:
    """A positive total and its logarithm, from a mean of one row."""
    if not mean.mean.item() > 0:
        return {f"log_{name}": UNKNOWN, name: ALL_ZERO}
    value, error = logs_and_errors(mean)
    logarithm = estimate(value.item(), error.item(), mean.ess.item() - 1)
    return {f"log_{name}": logarithm, name: exponential(logarithm)}
