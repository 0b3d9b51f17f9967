"""The continuous families."""

import math

from workers.language.distributions.family import (
    LOG_ROOT_TWO_PI,
    Family,
    half_line,
    inverted,
    lgamma,
    log_standard_exponential,
    nearer_tail,
    standard_exponential,
    times_log,
    unit_range,
)
from workers.language.functions import exp, log, power, where
from workers.language.graph import Node, Operand

_SERIES_BELOW = 1e-5


def _log_tail(z: Node) -> Node:
    return (-z.apply("abs")).apply("log_ndtr")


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
    return (low * (1 - above) + high * above) - ((high - low) * nearer_tail(z)).apply("copysign", z)


def _half_cauchy_from_normal(z: Node, scale: Node) -> Node:
    ratio = (nearer_tail(z) * (math.pi / 2)).apply("tan")
    return scale * where(z < 0, ratio, 1 / ratio)


def _half_normal_from_normal(z: Node, sd: Node) -> Node:
    return sd * where(
        z < 0, nearer_tail(z).apply("erfinv") * math.sqrt(2), -((-z).apply("log_ndtr") - math.log(2)).apply("ndtri_exp")
    )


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


def _gamma_logpdf(x: Node, shape: Node, rate: Node) -> Node:
    return times_log(shape - 1, x) - rate * x + (shape * log(rate) - lgamma(shape))


def _inverse_gamma_logpdf(x: Node, shape: Node, scale: Node) -> Node:
    return where(x > 0, (shape * log(scale) - lgamma(shape)) - (shape + 1) * log(x) - scale / x, -math.inf)


def _logistic_logpdf(x: Node, loc: Node, scale: Node) -> Node:
    inward = ((x - loc) / scale).apply("copysign", -1)
    return inward - 2 * exp(inward).apply("log1p") - log(scale)


def _log_ratio(top: Node, bottom: Node) -> Node:
    """log(top / bottom), which keeps its digits where the two are close and where their ratio overflows."""
    return where(top < 2 * bottom, ((top - bottom) / bottom).apply("log1p"), log(top) - log(bottom))


def _log_uniform_tails(x: Node, low: Node, high: Node) -> tuple[Node, Node]:
    width = log(_log_ratio(high, low))
    return log(_log_ratio(x, low)) - width, log(_log_ratio(high, x)) - width


def _log_uniform_quantile(u: Node, low: Node, high: Node) -> Node:
    return exp(log(low) + u * _log_ratio(high, low))


def _triangular_logpdf(x: Node, low: Node, mode: Node, high: Node) -> Node:
    height = where(x < mode, (x - low) / (mode - low), where(x > mode, (high - x) / (high - mode), 1))
    return log(height) + log(2 / (high - low))


def _triangular_tails(x: Node, low: Node, mode: Node, high: Node) -> tuple[Node, Node]:
    def mass(along: Node, rising: Node, beyond: Node, falling: Node, left: Node) -> Node:
        """From one end: a triangle up to the mode, and then a trapezium."""
        return log(where(beyond > 0, rising + beyond * (1 + left / falling), along * (along / rising)) / (high - low))

    below = mass(x - low, (mode - low).apply("maximum", 1e-300), x - mode, high - mode, high - x)
    return below, mass(high - x, (high - mode).apply("maximum", 1e-300), mode - x, mode - low, x - low)


def _triangular_quantile(below: Node, above: Node, low: Node, mode: Node, high: Node) -> Node:
    """From both tails. Each side is measured from the nearer end, which may be the mode itself."""
    width = high - low

    def from_end(tail: Node, other: Node, rising: Node, falling: Node) -> Node:
        beyond = rising + (tail * width - rising) / (1 + (other * width / falling).apply("sqrt"))
        return where(tail * width < rising, (tail * width).apply("sqrt") * rising.apply("sqrt"), beyond)

    left, right = mode - low, high - mode
    return where(below < 0.5, low + from_end(below, above, left, right), high - from_end(above, below, right, left))


def _half_student_t_cdf(x: Node, df: Node, scale: Node) -> Node:
    odds = 2 * log(x / scale) - log(df)
    return x.graph.apply("beta_tail", 0.5, df / 2, odds.apply("expit"), (-odds).apply("expit"))


def _half_student_t_from_normal(z: Node, df: Node, scale: Node) -> Node:
    return scale * df.apply("sqrt") * exp(inverted("logit_beta", z, z.graph.node(0.5), df / 2) / 2)


def _gev_reduced(x: Node, loc: Node, scale: Node, shape: Node) -> Node:
    """The standard Gumbel variable log(1 + shape × s) / shape, which is ±inf beyond the end of the range."""
    standard = ((x - loc) / scale).apply("clip", -1e300, 1e300)
    bend = shape * standard
    series = standard * (1 - bend * (0.5 - bend / 3))
    return where(bend.apply("abs") < _SERIES_BELOW, series, bend.apply("maximum", -1).apply("log1p") / shape)


def _gev_logpdf(x: Node, loc: Node, scale: Node, shape: Node) -> Node:
    reduced = _gev_reduced(x, loc, scale, shape)
    return where(reduced.apply("abs") < math.inf, -(1 + shape) * reduced - exp(-reduced) - log(scale), -math.inf)


def _gev_from_gumbel(reduced: Node, loc: Node, scale: Node, shape: Node) -> Node:
    bend = shape * reduced
    series = reduced * (1 + bend * (0.5 + bend / 6))
    return loc + scale * where(bend.apply("abs") < _SERIES_BELOW, series, bend.apply("expm1") / shape)


def _gev_support(loc: Node, scale: Node, shape: Node) -> tuple[Node, Node]:
    end = loc - scale / shape
    return where(shape > 0, end, -math.inf), where(shape < 0, end, math.inf)


CONTINUOUS: dict[str, Family] = {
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
        from_normal=lambda z, rate: standard_exponential(z) / rate,
        quantile=lambda u, rate: (-u).apply("log1p") / -rate,
        draw=lambda sampler, rate: log(sampler("unit").apply("maximum", 2.0**-54)) * (-1 / rate),
        support=half_line,
    ),
    "gamma": Family(
        {"shape": "positive", "rate": "positive"},
        logpdf=_gamma_logpdf,
        cdf=lambda x, shape, rate: shape.apply("gammainc", rate * x),
        from_normal=lambda z, shape, rate: inverted("gamma", z, shape) / rate,
        draw=lambda sampler, shape, rate: sampler("gamma", shape) / rate,
        support=half_line,
    ),
    "beta": Family(
        {"a": "positive", "b": "positive"},
        logpdf=lambda x, a, b: times_log(a - 1, x) + times_log(b - 1, -x, "log1p") - a.apply("betaln", b),
        cdf=lambda x, a, b: a.apply("beta_tail", b, x, 1 - x),
        from_normal=lambda z, a, b: inverted("beta", z, a, b),
        draw=lambda sampler, a, b: sampler("beta", a, b),
        support=unit_range,
    ),
    "lognormal": Family(
        {"mu": "real", "sigma": "positive"},
        logpdf=lambda x, mu, sigma: where(x > 0, _normal_logpdf(log(x), mu, sigma) - log(x), -math.inf),
        cdf=lambda x, mu, sigma: ((log(x) - mu) / sigma).apply("ndtr"),
        from_normal=lambda z, mu, sigma: exp(mu + sigma * z),
        support=half_line,
    ),
    "student_t": Family(
        {"df": "positive", "loc": "real", "scale": "positive"},
        logpdf=_student_t_logpdf,
        cdf=lambda x, df, loc, scale: df.apply("stdtr", (x - loc) / scale),
        from_normal=lambda z, df, loc, scale: loc + scale * inverted("student_t", z, df),
        draw=lambda sampler, df, loc, scale: loc + scale * sampler("student_t", df),
    ),
    "cauchy": Family(
        {"loc": "real", "scale": "positive"},
        logpdf=_cauchy_logpdf,
        cdf=lambda x, loc, scale: scale.apply("atan2", loc - x) / math.pi,
        from_normal=lambda z, loc, scale: loc + (scale / (nearer_tail(z) * math.pi).apply("tan")).apply("copysign", z),
        quantile=lambda u, loc, scale: loc - scale / (u * math.pi).apply("tan"),
    ),
    "laplace": Family(
        {"loc": "real", "scale": "positive"},
        logpdf=lambda x, loc, scale: (x - loc).apply("abs") / -scale - log(2 * scale),
        cdf=_laplace_cdf,
        from_normal=lambda z, loc, scale: loc + scale * (_log_tail(z) + math.log(2)).apply("copysign", z),
        quantile=_laplace_quantile,
    ),
    "gumbel": Family(
        {"loc": "real", "scale": "positive"},
        logpdf=_gumbel_logpdf,
        cdf=lambda x, loc, scale: exp(-exp((loc - x) / scale)),
        from_normal=lambda z, loc, scale: loc - scale * log_standard_exponential(-z),
        quantile=lambda u, loc, scale: loc - scale * log(-log(u)),
    ),
    "weibull": Family(
        {"shape": "positive", "scale": "positive"},
        logpdf=lambda x, k, scale: times_log(k - 1, x) - power(x / scale, k) + (log(k) - k * log(scale)),
        cdf=lambda x, k, scale: -(-(x / scale).apply("power", k)).apply("expm1"),
        from_normal=lambda z, k, scale: scale * exp(log_standard_exponential(z) / k),
        quantile=lambda u, k, scale: scale * power(-(-u).apply("log1p"), 1 / k),
        support=half_line,
    ),
    "half_normal": Family(
        {"sd": "positive"},
        logpdf=lambda x, sd: _normal_logpdf(x, 0, sd) + math.log(2),
        cdf=lambda x, sd: (x / (sd * math.sqrt(2))).apply("erf"),
        from_normal=_half_normal_from_normal,
        quantile=lambda u, sd: sd * math.sqrt(2) * u.apply("erfinv"),
        draw=lambda sampler, sd: sd * sampler("normal").apply("abs"),
        support=half_line,
    ),
    "half_cauchy": Family(
        {"scale": "positive"},
        logpdf=lambda x, scale: _cauchy_logpdf(x, 0, scale) + math.log(2),
        cdf=lambda x, scale: x.apply("atan2", scale) * (2 / math.pi),
        from_normal=_half_cauchy_from_normal,
        quantile=lambda u, scale: scale * (u * (math.pi / 2)).apply("tan"),
        support=half_line,
    ),
    "inverse_gamma": Family(
        {"shape": "positive", "scale": "positive"},
        logpdf=_inverse_gamma_logpdf,
        cdf=lambda x, shape, scale: shape.apply("gammaincc", scale / x),
        from_normal=lambda z, shape, scale: scale / inverted("gamma", -z, shape),
        draw=lambda sampler, shape, scale: scale / sampler("gamma", shape),
        support=half_line,
    ),
    "chi_squared": Family(
        {"df": "positive"},
        logpdf=lambda x, df: _gamma_logpdf(x, df / 2, x.graph.node(0.5)),
        cdf=lambda x, df: (df / 2).apply("gammainc", x / 2),
        from_normal=lambda z, df: 2 * inverted("gamma", z, df / 2),
        draw=lambda sampler, df: 2 * sampler("gamma", df / 2),
        support=half_line,
    ),
    "logistic": Family(
        {"loc": "real", "scale": "positive"},
        logpdf=_logistic_logpdf,
        cdf=lambda x, loc, scale: ((x - loc) / scale).apply("expit"),
        from_normal=lambda z, loc, scale: loc + scale * (z.apply("log_ndtr") - (-z).apply("log_ndtr")),
        quantile=lambda u, loc, scale: loc + scale * log(u / (1 - u)),
    ),
    "pareto": Family(
        {"scale": "positive", "shape": "positive"},
        logpdf=lambda x, scale, shape: log(shape) + shape * log(scale) - (shape + 1) * log(x),
        cdf=lambda x, scale, shape: -(-shape * _log_ratio(x, scale)).apply("expm1"),
        from_normal=lambda z, scale, shape: scale * exp(standard_exponential(z) / shape),
        quantile=lambda u, scale, shape: scale * exp((-u).apply("log1p") / -shape),
        support=lambda scale, shape: (scale, math.inf),
    ),
    "triangular": Family(
        {"low": "real", "mode": "real", "high": "real"},
        logpdf=_triangular_logpdf,
        cdf=None,
        log_tails=_triangular_tails,
        from_normal=lambda z, *corners: _triangular_quantile(z.apply("ndtr"), (-z).apply("ndtr"), *corners),
        quantile=lambda u, *corners: _triangular_quantile(u, 1 - u, *corners),
        support=lambda low, mode, high: (low, high),
    ),
    "log_uniform": Family(
        {"low": "positive", "high": "positive"},
        logpdf=lambda x, low, high: -log(x) - log(_log_ratio(high, low)),
        cdf=None,
        log_tails=_log_uniform_tails,
        from_normal=lambda z, low, high: _log_uniform_quantile(z.apply("ndtr"), low, high),
        quantile=_log_uniform_quantile,
        support=lambda low, high: (low, high),
    ),
    "half_student_t": Family(
        {"df": "positive", "scale": "positive"},
        logpdf=lambda x, df, scale: _student_t_logpdf(x, df, x.graph.node(0), scale) + math.log(2),
        cdf=_half_student_t_cdf,
        from_normal=_half_student_t_from_normal,
        draw=lambda sampler, df, scale: scale * sampler("student_t", df).apply("abs"),
        support=half_line,
    ),
    "gev": Family(
        {"loc": "real", "scale": "positive", "shape": "real"},
        logpdf=_gev_logpdf,
        cdf=lambda x, *parameters: exp(-exp(-_gev_reduced(x, *parameters))),
        from_normal=lambda z, *parameters: _gev_from_gumbel(-log_standard_exponential(-z), *parameters),
        quantile=lambda u, *parameters: _gev_from_gumbel(-log(-log(u)), *parameters),
        support=_gev_support,
    ),
}
