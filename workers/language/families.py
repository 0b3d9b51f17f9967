"""The distributions on numbers, written as rules that build graph nodes.

So a constant parameter's logarithm is folded and buffers are shared, as in any other expression. `logpdf` and
`cdf` need only be right inside the support; `Distribution` deals with points outside it. Each `cdf` is accurate in
its lower tail, and has a form from which `passes.stable` derives the upper tail and both logarithms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from workers.language.functions import exp, log, power, stack, subscript, where
from workers.language.graph import Node, Operand

Rule = Callable[..., Node]
Constraint = Literal["real", "positive", "non-negative", "probability", "count", "any"]

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_MOST_TABLES = 16


@dataclass(frozen=True)
class Family:
    """Every rule takes a point, then the parameters in order."""

    parameters: dict[str, Constraint]
    logpdf: Rule
    cdf: Rule
    from_normal: Rule
    quantile: Rule | None = None  # where it is cheaper than going through a normal
    draw: Rule | None = None  # the same; its point is a function that makes a node for one of NumPy's samplers
    support: Callable[..., tuple[Operand, Operand]] = lambda *_: (-math.inf, math.inf)
    discrete: bool = False


def _half_line(*_: Node) -> tuple[Operand, Operand]:
    return 0, math.inf


def _unit_range(*_: Node) -> tuple[Operand, Operand]:
    return 0, 1


def _lgamma(x: Node) -> Node:
    return x.apply("gammaln")


def _tail(z: Node) -> Node:
    return (-z.apply("abs")).apply("ndtr")


def _exponential(z: Node) -> Node:
    return -(-z).apply("log_ndtr")


def _times_log(factor: Node, x: Node, logarithm: str = "log") -> Node:
    """factor × log(x), which is zero where the factor is, even at x = 0."""
    if factor.value is not None and factor.value.all():
        return factor * x.apply(logarithm)
    if x.size < factor.size:  # one logarithm serves many factors
        return factor * where(x.apply(logarithm) > -math.inf, x.apply(logarithm), -1e300)
    return factor.apply("xlogy" if logarithm == "log" else "xlog1py", x)


def _inverted(family: str, z: Node, *parameters: Node) -> Node:
    graph = z.graph
    if all(parameter.value is not None for parameter in parameters):
        columns = np.broadcast_arrays(*(np.asarray(parameter.value) for parameter in parameters))
        if all(np.ptp(column) == 0 for column in columns):
            return graph.make("tabulated_quantile", (z,), z.shape, (family, *(c.item(0) for c in columns)))
        if z.size <= _MOST_TABLES and columns[0].shape == z.shape:
            rows = [[subscript(z, graph.node(i)), *(graph.node(c[i]) for c in columns)] for i in range(z.size)]
            return stack([_inverted(family, *row) for row in rows])
    return graph.make("exact_quantile", (z, parameters[0], parameters[-1]), z.shape, (family,))


def _normal_logpdf(x: Node, mean: Operand, sd: Node) -> Node:
    return ((x - mean) / sd).apply("square") * -0.5 - (log(sd) + LOG_ROOT_TWO_PI)


def _cauchy_logpdf(x: Node, loc: Operand, scale: Node) -> Node:
    return -log(scale * math.pi) - ((x - loc) / scale).apply("square").apply("log1p")


def _student_t_logpdf(x: Node, df: Node, loc: Node, scale: Node) -> Node:
    normaliser = (df / 2).apply("betaln", 0.5) + log(df) / 2 + log(scale)
    return (df + 1) * -0.5 * (((x - loc) / scale).apply("square") / df).apply("log1p") - normaliser


def _uniform_from_normal(z: Node, low: Node, high: Node) -> Node:
    if low.always(0):
        return high * z.apply("ndtr")
    # Measured from the nearer end, so that an end at zero can be approached as closely as floats allow.
    above = z.graph.apply("copysign", 0.5, z) + 0.5
    return (low * (1 - above) + high * above) - ((high - low) * _tail(z)).apply("copysign", z)


def _half_cauchy_from_normal(z: Node, scale: Node) -> Node:
    ratio = (_tail(z) * (math.pi / 2)).apply("tan")
    return scale * where(z < 0, ratio, 1 / ratio)


def _half_normal_from_normal(z: Node, sd: Node) -> Node:
    return sd * where(z < 0, _tail(z).apply("erfinv") * math.sqrt(2), -(_tail(z) / 2).apply("ndtri"))


def _laplace_cdf(x: Node, loc: Node, scale: Node) -> Node:
    standard = (x - loc) / scale
    tail = exp(standard.apply("copysign", -1)) / 2
    return where(standard < 0, tail, 1 - tail)


def _uniform_cdf(x: Node, low: Node, high: Node) -> Node:
    below, above = ((x - low).apply("abs"), (high - x).apply("abs"))
    return below / (below + above)


def _laplace_quantile(u: Node, loc: Node, scale: Node) -> Node:
    return loc + scale * log(2 * u.apply("minimum", 1 - u)).apply("copysign", u - 0.5)


def _gumbel_logpdf(x: Node, loc: Node, scale: Node) -> Node:
    standard = ((loc - x) / scale).apply("minimum", 1e300)
    return standard - exp(standard) - log(scale)


def _binomial_logpdf(x: Node, n: Node, p: Node) -> Node:
    ways = -log(n + 1) - (n - x + 1).apply("betaln", x + 1)
    return _times_log(x, p) + _times_log(n - x, -p, "log1p") + ways


def _poisson_logpdf(x: Node, rate: Node) -> Node:
    return x * log(rate) - rate - _lgamma(x + 1)


FAMILIES: dict[str, Family] = {
    "normal": Family(
        {"mean": "real", "sd": "positive"},
        logpdf=_normal_logpdf,
        cdf=lambda x, mean, sd: ((x - mean) / sd).apply("ndtr"),
        from_normal=lambda z, mean, sd: mean + sd * z,
    ),
    "uniform": Family(
        {"low": "real", "high": "real"},
        logpdf=lambda x, low, high: -log(high - low),
        cdf=_uniform_cdf,
        from_normal=_uniform_from_normal,
        quantile=lambda u, low, high: low + (high - low) * u,
        support=lambda low, high: (low, high),
    ),
    "exponential": Family(
        {"rate": "positive"},
        logpdf=lambda x, rate: log(rate) - rate * x,
        cdf=lambda x, rate: -(-rate * x).apply("expm1"),
        from_normal=lambda z, rate: _exponential(z) / rate,
        quantile=lambda u, rate: (-u).apply("log1p") / -rate,
        draw=lambda sampler, rate: log(sampler("unit").apply("maximum", 2.0**-54)) * (-1 / rate),
        support=_half_line,
    ),
    "gamma": Family(
        {"shape": "positive", "rate": "positive"},
        logpdf=lambda x, shape, rate: _times_log(shape - 1, x) - rate * x + (shape * log(rate) - _lgamma(shape)),
        cdf=lambda x, shape, rate: shape.apply("gammainc", rate * x),
        from_normal=lambda z, shape, rate: _inverted("gamma", z, shape) / rate,
        draw=lambda sampler, shape, rate: sampler("gamma", shape) / rate,
        support=_half_line,
    ),
    "beta": Family(
        {"a": "positive", "b": "positive"},
        logpdf=lambda x, a, b: _times_log(a - 1, x) + _times_log(b - 1, -x, "log1p") - a.apply("betaln", b),
        cdf=lambda x, a, b: a.apply("beta_tail", b, x, 1 - x),
        from_normal=lambda z, a, b: _inverted("beta", z, a, b),
        draw=lambda sampler, a, b: sampler("beta", a, b),
        support=_unit_range,
    ),
    "lognormal": Family(
        {"mu": "real", "sigma": "positive"},
        logpdf=lambda x, mu, sigma: where(x > 0, _normal_logpdf(log(x), mu, sigma) - log(x), -math.inf),
        cdf=lambda x, mu, sigma: ((log(x) - mu) / sigma).apply("ndtr"),
        from_normal=lambda z, mu, sigma: exp(mu + sigma * z),
        support=_half_line,
    ),
    "student_t": Family(
        {"df": "positive", "loc": "real", "scale": "positive"},
        logpdf=_student_t_logpdf,
        cdf=lambda x, df, loc, scale: df.apply("stdtr", (x - loc) / scale),
        from_normal=lambda z, df, loc, scale: loc + scale * _inverted("student_t", z, df),
        draw=lambda sampler, df, loc, scale: loc + scale * sampler("student_t", df),
    ),
    "cauchy": Family(
        {"loc": "real", "scale": "positive"},
        logpdf=_cauchy_logpdf,
        cdf=lambda x, loc, scale: scale.apply("atan2", loc - x) / math.pi,
        from_normal=lambda z, loc, scale: loc + (scale / (_tail(z) * math.pi).apply("tan")).apply("copysign", z),
        quantile=lambda u, loc, scale: loc - scale / (u * math.pi).apply("tan"),
    ),
    "laplace": Family(
        {"loc": "real", "scale": "positive"},
        logpdf=lambda x, loc, scale: (x - loc).apply("abs") / -scale - log(2 * scale),
        cdf=_laplace_cdf,
        from_normal=lambda z, loc, scale: loc + scale * log(2 * _tail(z)).apply("copysign", z),
        quantile=_laplace_quantile,
    ),
    "gumbel": Family(
        {"loc": "real", "scale": "positive"},
        logpdf=_gumbel_logpdf,
        cdf=lambda x, loc, scale: exp(-exp((loc - x) / scale)),
        from_normal=lambda z, loc, scale: loc - scale * log(_exponential(-z)),
        quantile=lambda u, loc, scale: loc - scale * log(-log(u)),
    ),
    "weibull": Family(
        {"shape": "positive", "scale": "positive"},
        logpdf=lambda x, k, scale: _times_log(k - 1, x) - power(x / scale, k) + (log(k) - k * log(scale)),
        cdf=lambda x, k, scale: -(-(x / scale).apply("power", k)).apply("expm1"),
        from_normal=lambda z, k, scale: scale * power(_exponential(z), 1 / k),
        quantile=lambda u, k, scale: scale * power(-(-u).apply("log1p"), 1 / k),
        support=_half_line,
    ),
    "half_normal": Family(
        {"sd": "positive"},
        logpdf=lambda x, sd: _normal_logpdf(x, 0, sd) + math.log(2),
        cdf=lambda x, sd: (x / (sd * math.sqrt(2))).apply("erf"),
        from_normal=_half_normal_from_normal,
        quantile=lambda u, sd: sd * math.sqrt(2) * u.apply("erfinv"),
        draw=lambda sampler, sd: sd * sampler("normal").apply("abs"),
        support=_half_line,
    ),
    "half_cauchy": Family(
        {"scale": "positive"},
        logpdf=lambda x, scale: _cauchy_logpdf(x, 0, scale) + math.log(2),
        cdf=lambda x, scale: x.apply("atan2", scale) * (2 / math.pi),
        from_normal=_half_cauchy_from_normal,
        quantile=lambda u, scale: scale * (u * (math.pi / 2)).apply("tan"),
        support=_half_line,
    ),
    "bernoulli": Family(
        {"p": "probability"},
        logpdf=lambda x, p: log(where(x.apply("equal", 1), p, 1 - p)),
        cdf=lambda x, p: 1 - p,
        from_normal=lambda z, p: z > -p.apply("ndtri"),
        quantile=lambda u, p: u > 1 - p,
        support=_unit_range,
        discrete=True,
    ),
    "bernoulli_logit": Family(
        {"eta": "any"},
        logpdf=lambda x, eta: -((1 - 2 * x) * eta).apply("softplus"),
        cdf=lambda x, eta: (-eta).apply("expit"),
        from_normal=lambda z, eta: z > (-eta.apply("abs")).apply("expit").apply("ndtri").apply("copysign", -eta),
        quantile=lambda u, eta: u > 1 / (1 + exp(eta)),
        support=_unit_range,
        discrete=True,
    ),
    "binomial": Family(
        {"n": "count", "p": "probability"},
        logpdf=_binomial_logpdf,
        cdf=lambda x, n, p: (n - x).apply("beta_tail", x + 1, 1 - p, p),
        from_normal=lambda z, n, p: _inverted("binomial", z, n, p),
        draw=lambda sampler, n, p: sampler("binomial", n, p),
        support=lambda n, p: (0, n),
        discrete=True,
    ),
    "poisson": Family(
        {"rate": "non-negative"},
        logpdf=_poisson_logpdf,
        cdf=lambda x, rate: (x + 1).apply("gammaincc", rate),
        from_normal=lambda z, rate: _inverted("poisson", z, rate),
        draw=lambda sampler, rate: sampler("poisson", rate),
        support=_half_line,
        discrete=True,
    ),
}
