"""Error bars for a quantity that can vary, but that all samples happen to agree on.

An error of zero would then be a guess. By the rule of three, a share of up to 3 / count of the mass may differ, and it
is taken to differ by as much as the value itself.
"""

from collections.abc import Collection, Mapping, Sequence

from workers.result import Estimate
from workers.stats.estimates import ALL_ZERO, exponential
from workers.stats.mean import Mean


def allow_for_ties(
    estimates: Mapping[str, Estimate], names: Sequence[str], mean: Mean, count: float, constant: Collection[str] = ()
) -> dict[str, Estimate]:
    """`names` are the rows of `mean`. Those in `constant` cannot vary, and keep their error of zero."""
    allowed = dict(estimates)
    for name, tied in zip(names, mean.tied.tolist(), strict=True):
        value = estimates[name].value
        if tied and name not in constant and value is not None and estimates[name].std_error is not None:
            allowed[name] = _within(value, abs(value) / count) if value else ALL_ZERO
    return allowed


def allow_for_tied_total(
    estimates: Mapping[str, Estimate], mean: Mean, count: float, name: str = "z"
) -> dict[str, Estimate]:
    """The same for a positive total and its logarithm."""
    logarithm = estimates[f"log_{name}"]
    if not mean.tied.item() or logarithm.value is None or logarithm.std_error is None:
        return dict(estimates)
    logarithm = _within(logarithm.value, 1 / count)
    return {**estimates, f"log_{name}": logarithm, name: exponential(logarithm)}


def _within(value: float, error: float) -> Estimate:
    return Estimate(value=value, std_error=error, interval=(value - 3 * error, value + 3 * error))
