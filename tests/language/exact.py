"""Evaluate an expression's text with mpmath, straight from its syntax tree and with no rewriting."""

import math
import operator
from functools import cache, reduce

import mpmath
import numpy as np

from workers.language.syntax import parse
from workers.limits import Limits

mp = mpmath.mp.clone()
mp.dps = 800


def decimal(number):
    return number if isinstance(number, mp.mpf) else mp.mpf(repr(float(number)))


def _binomial(k, n, p):
    return mp.binomial(n, k) * p**k * (1 - p) ** (n - k)


@cache
def _normal(x, mean, sd):
    return mp.ncdf(x, mean, sd)


DENSITIES = {
    "normal": mp.npdf,
    "exponential": lambda x, rate: rate * mp.exp(-rate * x) if x >= 0 else mp.zero,
    "poisson": lambda k, rate: rate**k * mp.exp(-rate) / mp.factorial(k),
    "bernoulli": lambda k, p: _binomial(k, 1, p),
    "binomial": _binomial,
}
CDFS = {
    "normal": _normal,
    "exponential": lambda x, rate: 1 - mp.exp(-rate * max(x, 0)),
    "gumbel": lambda x, loc, scale: mp.exp(-mp.exp((loc - x) / scale)),
    "weibull": lambda x, k, scale: 1 - mp.exp(-((max(x, 0) / scale) ** k)),
    "cauchy": lambda x, loc, scale: 0.5 + mp.atan((x - loc) / scale) / mp.pi,
    "laplace": lambda x, loc, b: mp.exp((x - loc) / b) / 2 if x < loc else 1 - mp.exp((loc - x) / b) / 2,
}
ELEMENTWISE = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": lambda a, b: mp.mpf(a < b),
    ">": lambda a, b: mp.mpf(a > b),
    "==": lambda a, b: mp.mpf(a == b),
    "where": lambda condition, yes, no: yes if condition else no,
    "expit": lambda x: 1 / (1 + mp.exp(-x)),
    "erf": cache(mp.erf),
    "abs": abs,
    "max": max,
    "min": min,
}
REDUCTIONS = {"sum": sum, "prod": math.prod, "mean": lambda v: sum(v) / len(v), "max": max, "min": min}


def exact(text, **names):
    """A float, which is NaN where a step leaves the real numbers. A name stands for a text or for numbers."""
    return float(_precisely(text, names))


def exact_slope(text, x, **names):
    step = mp.mpf(10) ** -30 * (abs(x) or 1)
    above, below = (_precisely(text, names | {"x": decimal(x) + side}) for side in (step, -step))
    return float((above - below) / (2 * step))


def _precisely(text, names):
    def apply(function, *args):
        def real(*numbers):
            result = function(*numbers)
            if isinstance(result, mp.mpc):
                raise ArithmeticError
            return result

        return np.frompyfunc(real, len(args), 1)(*args)

    def value(tree):
        if tree.form == "number":
            return mp.mpf(tree.text)
        if tree.form == "name":
            given = names.get(tree.text)
            if isinstance(given, str):
                return value(parse(given, "", Limits()))
            return +getattr(mp, tree.text) if given is None else apply(decimal, np.array(given, dtype=object))
        if tree.text in ("pdf", "logpdf", "cdf", "sf"):
            x, law = tree.parts
            result = apply((CDFS if tree.text in ("cdf", "sf") else DENSITIES)[law.text], *map(value, (x, *law.parts)))
            return apply(mp.log, result) if tree.text == "logpdf" else 1 - result if tree.text == "sf" else result
        parts = [value(part) for part in tree.parts]
        if tree.form == "prefix":
            return -parts[0]
        if tree.form == "chain":
            steps = zip(tree.operators, parts[1:], strict=True)
            return reduce(lambda left, step: apply(ELEMENTWISE[step[0].text], left, step[1]), steps, parts[0])
        if tree.form == "list":
            return np.array(parts, dtype=object)
        if tree.form == "index":
            return parts[0][int(parts[1])]
        if tree.text == "dot":
            return sum(parts[0] * parts[1])
        if tree.text in REDUCTIONS and len(parts) == 1:
            return REDUCTIONS[tree.text](parts[0])
        return apply(ELEMENTWISE.get(tree.text) or getattr(mp, tree.text), *parts)

    try:
        return value(parse(text, "", Limits()))
    except ArithmeticError:
        return mp.nan
