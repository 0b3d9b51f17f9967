"""The families of counts."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from workers.language.distributions.family import (
    Family,
    half_line,
    inverted,
    lgamma,
    standard_exponential,
    times_log,
    unit_range,
)
from workers.language.functions import exp, fold, log, where
from workers.language.graph import Node, common_shape
from workers.language.loops import Carry, repeat
from workers.language.passes.bounds import bounds

MOST_VARYING_TRIALS = 10_000
"""The tails of a beta-binomial are summed term by term. Where n has no known bound, a larger one gives NaN."""
_USUAL_TRIALS = 100
_MOST_TABULATED_TRIALS = 100_000


def _log_ways(x: Node, n: Node) -> Node:
    return -log(n + 1) - (n - x + 1).apply("betaln", x + 1)


def _binomial_logpdf(x: Node, n: Node, p: Node) -> Node:
    return times_log(x, p) + times_log(n - x, -p, "log1p") + _log_ways(x, n)


def _poisson_logpdf(x: Node, rate: Node) -> Node:
    return x * log(rate) - rate - lgamma(x + 1)


def _finite(eta: Node) -> Node:
    """So that a count of zero times an infinite predictor is zero."""
    return eta if bounds(eta).within(-1e290, 1e290) else eta.apply("clip", -1e290, 1e290)


def _binomial_logit_logpdf(x: Node, n: Node, eta: Node) -> Node:
    eta = _finite(eta)
    return (x - n * (eta > 0)) * eta - n * exp(-eta.apply("abs")).apply("log1p") + _log_ways(x, n)


def _binomial_logit_from_normal(z: Node, n: Node, eta: Node) -> Node:
    """The rarer outcome is counted, since the other's probability may round to 1."""
    rarer = inverted("binomial", where(eta > 0, -z, z), n, (-eta.apply("abs")).apply("expit"))
    return where(eta > 0, n - rarer, rarer)


def _negative_binomial_logpdf(x: Node, mean: Node, dispersion: Node) -> Node:
    odds, total = log(mean) - log(dispersion), x + dispersion
    return x * odds - total * odds.apply("softplus") - (log(total) + dispersion.apply("betaln", x + 1))


def _negative_binomial_cdf(x: Node, mean: Node, dispersion: Node) -> Node:
    return dispersion.apply("beta_tail", x + 1, dispersion / (mean + dispersion), mean / (mean + dispersion))


def _geometric_from_exponential(wait: Node, p: Node) -> Node:
    return (wait / -(-p).apply("log1p")).apply("floor")


def _beta_binomial_logpdf(x: Node, n: Node, a: Node, b: Node) -> Node:
    return (x + a).apply("betaln", n - x + b) - a.apply("betaln", b) + _log_ways(x, n)


def _summed_from_zero(goes_on: Callable[[Node, Node], Node], like: Node, n: Node, a: Node, b: Node) -> list[Node]:
    """The first count k of a beta-binomial at which `goes_on(k, logcdf)` is false, or n, and that logcdf."""
    graph, shape = n.graph, common_shape(each.shape for each in (like, n, a, b))
    bounded = bounds(n).high < math.inf
    most, usual = (int(bounds(n).high), None) if bounded else (MOST_VARYING_TRIALS, _USUAL_TRIALS)
    k, term, total = (graph.placeholder(shape) for _ in range(3))
    onward = (goes_on(k, total) & (k < n)).apply("fmax", 0)
    following = term + log((n - k) / (k + 1) * ((k + a) / (n - k - 1 + b)))
    first = where(n <= most, a.apply("betaln", n + b) - a.apply("betaln", b), math.nan)
    carries = [
        Carry(k, graph.node(0), k + onward),
        Carry(term, first, where(onward, following, term)),
        Carry(total, first, where(onward, total.apply("logaddexp", following), total)),
    ]
    done = 1 - fold("max", onward)
    return repeat(
        most + 1, graph.placeholder(()), carries, [k, total], until=done, redraw=False, usual_steps=usual
    ).finals


def _beta_binomial_tails(x: Node, n: Node, a: Node, b: Node) -> tuple[Node, Node]:
    """The upper tail is the lower tail of the failures."""
    below = _summed_from_zero(lambda k, _: k < x, x, n, a, b)[1]
    return below, _summed_from_zero(lambda k, _: k < n - x - 1, x, n, b, a)[1]


def _beta_binomial_from_normal(z: Node, n: Node, a: Node, b: Node) -> Node:
    graph = z.graph
    if 0 < n.sole_value <= _MOST_TABULATED_TRIALS and not math.isnan(a.sole_value + b.sole_value):
        counts = graph.constant(np.arange(n.sole_value + 1))
        logs = np.asarray(_beta_binomial_logpdf(counts, *(graph.node(each.sole_value) for each in (n, a, b))).value)
        before, onward = np.logaddexp.accumulate([-np.inf, *logs[:-1]]), np.logaddexp.accumulate(logs[::-1])[::-1]
        starts = np.where(before < onward, 1, -1) * special.ndtri_exp(np.minimum(before, onward))
        return graph.make("pick", (z, graph.constant(starts), counts), z.shape, work=20 * z.size)
    tail, upper = (-z.apply("abs")).apply("log_ndtr"), z > 0
    count, total = _summed_from_zero(lambda _, total: total < tail, z, n, where(upper, b, a), where(upper, a, b))
    return where(total.apply("isnan"), math.nan, where(upper, n - count, count)).apply("floor")


COUNTS: dict[str, Family] = {
    "bernoulli": Family(
        {"p": "probability"},
        logpdf=lambda x, p: log(where(x.apply("equal", 1), p, 1 - p)),
        cdf=lambda x, p: 1 - p,
        from_normal=lambda z, p: z > -p.apply("ndtri"),
        quantile=lambda u, p: u > 1 - p,
        support=unit_range,
        discrete=True,
    ),
    "bernoulli_logit": Family(
        {"eta": "any"},
        logpdf=lambda x, eta: -((1 - 2 * x) * eta).apply("softplus"),
        cdf=lambda x, eta: (-eta).apply("expit"),
        from_normal=lambda z, eta: z > (-eta.apply("abs")).apply("expit").apply("ndtri").apply("copysign", -eta),
        quantile=lambda u, eta: u > 1 / (1 + exp(eta)),
        support=unit_range,
        discrete=True,
    ),
    "binomial": Family(
        {"n": "count", "p": "probability"},
        logpdf=_binomial_logpdf,
        cdf=lambda x, n, p: (n - x).apply("beta_tail", x + 1, 1 - p, p),
        from_normal=lambda z, n, p: inverted("binomial", z, n, p),
        draw=lambda sampler, n, p: sampler("binomial", n, p),
        support=lambda n, p: (0, n),
        discrete=True,
    ),
    "poisson": Family(
        {"rate": "non-negative"},
        logpdf=_poisson_logpdf,
        cdf=lambda x, rate: (x + 1).apply("gammaincc", rate),
        from_normal=lambda z, rate: inverted("poisson", z, rate),
        draw=lambda sampler, rate: sampler("poisson", rate),
        support=half_line,
        discrete=True,
    ),
    "binomial_logit": Family(
        {"n": "count", "eta": "any"},
        logpdf=_binomial_logit_logpdf,
        cdf=lambda x, n, eta: (n - x).apply("beta_tail", x + 1, (-eta).apply("expit"), eta.apply("expit")),
        from_normal=_binomial_logit_from_normal,
        draw=lambda sampler, n, eta: sampler("binomial", n, eta.apply("expit")),
        support=lambda n, eta: (0, n),
        discrete=True,
    ),
    "poisson_log": Family(
        {"eta": "any"},
        logpdf=lambda x, eta: x * _finite(eta) - exp(eta) - lgamma(x + 1),
        cdf=lambda x, eta: (x + 1).apply("gammaincc", exp(eta)),
        from_normal=lambda z, eta: inverted("poisson", z, exp(eta)),
        draw=lambda sampler, eta: sampler("poisson", exp(eta)),
        support=half_line,
        discrete=True,
    ),
    "negative_binomial": Family(
        {"mean": "non-negative", "dispersion": "positive"},
        logpdf=_negative_binomial_logpdf,
        cdf=_negative_binomial_cdf,
        from_normal=lambda z, mean, dispersion: inverted("negative_binomial", z, mean, dispersion),
        draw=lambda sampler, mean, dispersion: sampler("poisson", sampler("gamma", dispersion) / dispersion * mean),
        support=half_line,
        discrete=True,
    ),
    "geometric": Family(
        {"p": "chance"},
        logpdf=lambda x, p: log(p) + times_log(x, -p, "log1p"),
        cdf=lambda x, p: -((x + 1) * (-p).apply("log1p")).apply("expm1"),
        from_normal=lambda z, p: _geometric_from_exponential(standard_exponential(z), p),
        quantile=lambda u, p: _geometric_from_exponential(-(-u).apply("log1p"), p),
        support=half_line,
        discrete=True,
    ),
    "beta_binomial": Family(
        {"n": "count", "a": "positive", "b": "positive"},
        logpdf=_beta_binomial_logpdf,
        cdf=None,
        log_tails=_beta_binomial_tails,
        from_normal=_beta_binomial_from_normal,
        draw=lambda sampler, n, a, b: sampler("binomial", n, sampler("beta", a, b)),
        support=lambda n, a, b: (0, n),
        discrete=True,
    ),
}
