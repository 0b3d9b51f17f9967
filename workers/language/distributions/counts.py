"""The families of counts."""

from workers.language.distributions.beta_binomial import BETA_BINOMIAL
from workers.language.distributions.family import (
    Family,
    half_line,
    inverted,
    lgamma,
    log_ways,
    standard_exponential,
    times_log,
    unit_range,
)
from workers.language.functions import exp, log, where
from workers.language.graph import Node
from workers.language.passes.bounds import bounds


def _binomial_logpdf(x: Node, n: Node, p: Node) -> Node:
    return times_log(x, p) + times_log(n - x, -p, "log1p") + log_ways(x, n)


def _poisson_logpdf(x: Node, rate: Node) -> Node:
    return x * log(rate) - rate - lgamma(x + 1)


def _finite(eta: Node) -> Node:
    """So that a count of zero times an infinite predictor is zero."""
    return eta if bounds(eta).within(-1e290, 1e290) else eta.apply("clip", -1e290, 1e290)


def _binomial_logit_logpdf(x: Node, n: Node, eta: Node) -> Node:
    eta = _finite(eta)
    return (x - n * (eta > 0)) * eta - n * exp(-eta.apply("abs")).apply("log1p") + log_ways(x, n)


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
    "beta_binomial": BETA_BINOMIAL,
}
