"""The primitive operations that programs run.

Each is called as `run(*arguments, out, *settings)` on float arrays whose last axis holds the samples, or has
length 1 where a value is the same for all. Truth values are 0, 1 or NaN: a NaN never turns into "false".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import special

from workers.arrays import Floats
from workers.language import quantiles

TINY = 1e-300


@dataclass(frozen=True, slots=True)
class Operation:
    run: Callable[..., Any]
    cost: float  # rough nanoseconds an element
    view: bool = False  # `run(argument, *settings)` returns a view and computes nothing
    random: bool = False  # `run` takes a generator first

    def call(self, arguments: Sequence[Any], out: Floats, settings: tuple[Any, ...]) -> Callable[[], Any]:
        if isinstance(self.run, np.ufunc):
            return partial(self.run, *arguments, out=out)
        return partial(self.run, *arguments, out, *settings)


def has_nan(values: Floats) -> bool:
    return bool(values.size) and bool((least := np.minimum.reduce(values, axis=None)) != least)


def _comparison(compare: np.ufunc) -> Operation:
    def run(left: Floats, right: Floats, out: Floats) -> None:
        out[...] = compare(left, right)
        for side in (left, right):
            if has_nan(side):
                np.copyto(out, side, where=np.isnan(side))

    return Operation(run, 0.8)


def _dominated(combine: np.ufunc, dominant: float) -> Operation:
    """`combine`, except that one dominant side settles the result even if the other is NaN."""

    def run(left: Floats, right: Floats, out: Floats) -> None:
        combine(left, right, out=out)
        if has_nan(out):
            np.copyto(out, dominant, where=(left == dominant) | (right == dominant))

    return Operation(run, 0.5)


def _where(condition: Floats, yes: Floats, no: Floats, out: Floats) -> None:
    least = np.minimum.reduce(condition, axis=None)
    out[...] = yes if least > 0 else np.where(condition != 0, yes, no)
    if least != least:
        np.copyto(out, condition, where=np.isnan(condition))


def _positive(values: Floats, out: Floats) -> None:
    """Guard a scale or a shape. Zero and infinity come from rounding, so they are moved just inside."""
    values.clip(TINY, 1 / TINY, out=out)
    if not np.minimum.reduce(values, axis=None) >= 0:
        np.copyto(out, np.nan, where=values < 0)


def _softplus(values: Floats, out: Floats) -> None:
    """log(1 + exp(x)), several times faster than `logaddexp`. From 40 on it equals x."""
    np.minimum(values, 40.0, out=out)
    np.log1p(np.exp(out, out=out), out=out)
    np.maximum(out, values, out=out)


def _sum_softplus(values: Floats, out: Floats) -> None:
    """The same, summed over a vector, with one logarithm for each product of eight terms."""
    if not values.max() < 80:
        terms = np.empty_like(values)
        _softplus(values, terms)
    else:
        factors = np.exp(values)
        factors += 1
        for _ in range(3):
            half = len(factors) // 2
            factors[:half] *= factors[len(factors) - half :]
            factors = factors[: len(factors) - half]
        terms = np.log(factors)
    np.add.reduce(terms, axis=0, out=out)


def _reduction(combine: np.ufunc) -> Operation:
    return Operation(lambda values, out: combine.reduce(values, axis=0, out=out), 0.3)


def _cumsum(values: Floats, out: Floats) -> None:
    if out.shape[-1] < 256:
        np.cumsum(values, axis=0, out=out)
        return
    out[0] = values[0]
    for row in range(1, len(out)):  # NumPy's own loop would stride across the samples
        np.add(out[row - 1], values[row], out=out[row])


def _stack(*arrays: Floats) -> None:
    *parts, out = arrays
    for row, part in zip(out, parts, strict=True):
        row[...] = part


def _matmul(left: Floats, right: Floats, out: Floats) -> None:
    """Matrix (r, c, n) times vector (c, n) or matrix (c, k, n)."""
    if left.shape[-1] == 1 and right.ndim == 2:
        np.matmul(left[..., 0], right, out=out)
    elif right.ndim == 2:
        np.einsum("rcn,cn->rn", left, right, out=out)
    else:
        out[...] = np.moveaxis(np.moveaxis(left, -1, 0) @ np.moveaxis(right, -1, 0), 0, -1)


def _dot(left: Floats, right: Floats, out: Floats) -> None:
    if left.shape[-1] == 1:
        np.matmul(left[:, 0], right, out=out)
    elif left.flags.f_contiguous and right.flags.f_contiguous:
        np.vecdot(left.T, right.T, out=out)
    else:
        np.einsum("cn,cn->n", left, right, out=out)


def _gather(values: Floats, index: Floats, out: Floats) -> None:
    """`values[index]` for an index that is not constant. A position that does not exist gives NaN."""
    if index.size == 1:
        position = index.item()
        out[...] = values[int(position)] if 0 <= position < len(values) and position % 1 == 0 else np.nan
        return
    valid = (index >= 0) & (index < len(values)) & (index == np.floor(index))
    rows = np.where(valid, index, 0).astype(np.intp)
    picked = values[rows, ..., np.arange(values.shape[-1])]
    if values.ndim == 3:
        picked, valid = np.moveaxis(picked, -1, -2), valid[..., None, :]
    out[...] = np.where(valid, picked, np.nan)


def _take(values: Floats, index: Floats, out: Floats) -> None:
    out[...] = values[index[:, 0].astype(np.intp)]


def _cholesky(matrix: Floats, out: Floats) -> None:
    """Column by column, so that a matrix which is not a covariance gives NaN in its own sample alone."""
    out[...] = 0
    if matrix.shape[-1] == 1:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix[..., 0], lower=True)
        out[..., 0] = np.nan if failed else factor
    else:
        for j in range(len(matrix)):
            column = matrix[j:, j] - np.einsum("ikn,kn->in", out[j:, :j], out[j, :j])
            out[j:, j] = column / np.sqrt(column[0])
    lopsided = np.abs(matrix - matrix.swapaxes(0, 1)).max(axis=(0, 1)) > 1e-8 * np.abs(matrix).max(axis=(0, 1))
    out[..., lopsided] = np.nan


def _invert_lower(factor: Floats, out: Floats) -> None:
    if factor.shape[-1] == 1:
        out[..., 0] = scipy.linalg.lapack.dtrtri(factor[..., 0], lower=True)[0]
        return
    out[...] = 0
    for i in range(len(factor)):
        out[i, :i] = -np.einsum("kn,kjn->jn", factor[i, :i], out[:i, :i]) / factor[i, i]
        out[i, i] = 1 / factor[i, i]


def _weigh_matches(x: Floats, values: Floats, weights: Floats, out: Floats, compare: np.ufunc) -> None:
    """The total weight of the values v for which compare(v, x) holds."""
    out[...] = np.where(np.isnan(x), np.nan, 0)
    for value, weight in zip(values, weights, strict=True):
        out += weight * compare(value, x)


def _pick(x: Floats, starts: Floats, values: Floats, out: Floats) -> None:
    """The last value whose start lies below x."""
    if starts.shape[-1] == 1 and len(starts) > 8:
        rows = np.searchsorted(starts[1:, 0], x)
    else:
        rows = np.zeros(out.shape, np.intp)
        for start in starts[1:]:
            rows += start < x
    out[...] = values[:, 0].take(rows) if values.shape[-1] == 1 else values[rows, np.arange(out.shape[-1])]
    if has_nan(starts):
        np.copyto(out, np.nan, where=np.isnan(starts).any(axis=0))


def _step_towards(start: Floats, goal: Floats, out: Floats) -> None:
    """A float or two from `start`, and at least TINY, whose reciprocal and logarithm are finite."""
    start = start.clip(-1 / TINY, 1 / TINY)
    np.add(start, np.copysign(np.maximum(np.abs(start) * 1.2e-16, TINY), goal - start), out=out)


def _fill(method: str, cost: float) -> Operation:
    def run(rng: np.random.Generator, out: Floats, _name: str) -> None:
        getattr(rng, method)(out=out)

    return Operation(run, cost, random=True)


def _draw(method: str, cost: float) -> Operation:
    """NumPy's samplers raise on a bad parameter, where a program must give NaN."""

    def run(rng: np.random.Generator, *arguments: Any) -> None:
        *parameters, out, _name = arguments
        counted = method in ("poisson", "binomial")
        bad = np.isnan(sum(parameters)) | (counted & (parameters[0] > 1e18))
        if spoilt := bad.any():
            parameters = [np.where(bad, 1.0, parameter) for parameter in parameters]
        if method == "binomial":
            parameters[0] = parameters[0].astype(np.int64)
        out[...] = getattr(rng, method)(*(p.item() if p.size == 1 else p for p in parameters), size=out.shape)
        if spoilt:
            np.copyto(out, np.nan, where=bad)

    return Operation(run, cost, random=True)


def _ufuncs(module: Any, cost: float, names: str) -> dict[str, Operation]:
    return {name: Operation(getattr(module, name), cost) for name in names.split()}


OPERATIONS: dict[str, Operation] = {
    **_ufuncs(np, 0.25, "add subtract multiply negative square abs sign floor ceil minimum maximum fmax"),
    **_ufuncs(np, 0.6, "divide sqrt copysign isnan"),
    **_ufuncs(np, 1.5, "exp log log1p expm1 log10 tan asin acos atan sinh cosh tanh"),
    **_ufuncs(np, 10, "sin cos atan2 power mod logaddexp"),
    **_ufuncs(special, 15, "erf erfc erfinv expit ndtr ndtri log_ndtr gammaln xlogy xlog1py"),
    **_ufuncs(special, 200, "betaln gammainc gammaincc betainc stdtr"),
    **{name: _comparison(getattr(np, name)) for name in ("less", "less_equal", "equal", "not_equal")},
    "and": _dominated(np.minimum, 0.0),
    "or": _dominated(np.maximum, 1.0),
    "not": Operation(lambda truth, out: np.subtract(1.0, truth, out=out), 0.25),
    "add_logs": _dominated(np.add, -np.inf),
    "where": Operation(_where, 2),
    "clip": Operation(lambda values, low, high, out: values.clip(low, high, out=out), 0.4),
    "softplus": Operation(_softplus, 3.5),
    "sum_softplus": Operation(_sum_softplus, 2),
    "positive": Operation(_positive, 0.5),
    "broadcast": Operation(lambda values, out: np.copyto(out, values), 0.2),
    "sum": _reduction(np.add),
    "prod": _reduction(np.multiply),
    "min": _reduction(np.minimum),
    "max": _reduction(np.maximum),
    "cumsum": Operation(_cumsum, 1),
    "stack": Operation(_stack, 0.3),
    "matmul": Operation(_matmul, 0.08),
    "dot": Operation(_dot, 0.3),
    "slice": Operation(lambda values, *bounds: values[slice(*bounds)], 0, view=True),
    "element": Operation(lambda values, position: values[position], 0, view=True),
    "transpose": Operation(lambda matrix: matrix.swapaxes(0, 1), 0, view=True),
    "reshape": Operation(lambda values, out: np.copyto(out, values.reshape(out.shape)), 0.3),
    "take": Operation(_take, 1.5),
    "gather": Operation(_gather, 8),
    "cholesky": Operation(_cholesky, 1),
    "invert_lower": Operation(_invert_lower, 1),
    "diagonal": Operation(lambda matrix, out: np.copyto(out, np.diagonal(matrix).T), 0.5),
    "weigh_matches": Operation(_weigh_matches, 1),
    "pick": Operation(_pick, 1.5),
    "step_towards": Operation(_step_towards, 2),
    "exact_quantile": Operation(quantiles.exact, 1500),
    "tabulated_quantile": Operation(quantiles.tabulated, 12),
    "draw_unit": _fill("random", 2.5),
    "draw_normal": _fill("standard_normal", 8),
    "draw_gamma": _draw("standard_gamma", 25),
    "draw_beta": _draw("beta", 50),
    "draw_student_t": _draw("standard_t", 40),
    "draw_poisson": _draw("poisson", 50),
    "draw_binomial": _draw("binomial", 60),
}
