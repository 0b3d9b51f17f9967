"""Every measure by its name in the language."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from workers.language.distributions.base import Distribution
from workers.language.distributions.choices import Choice, categorical
from workers.language.distributions.correlation import Lkj
from workers.language.distributions.elliptical import MultivariateNormal, MultivariateStudent
from workers.language.distributions.interval import Interval
from workers.language.distributions.mixture import Mixture
from workers.language.distributions.ordered import ordered
from workers.language.distributions.simplex import Dirichlet, Multinomial
from workers.language.distributions.truncated import Truncated
from workers.language.distributions.univariate import FAMILIES, Univariate
from workers.language.distributions.von_mises import VonMises

MOST_NESTING = 3
"""A distribution uses each of its parts several times, so the work grows as a power of their depth."""


class Measure(NamedTuple):
    """How a measure is written and built. A parameter whose name begins with "dist" is itself a distribution."""

    parameters: tuple[str, ...]
    build: Callable[..., Distribution]
    optional: tuple[str, ...] = ()
    repeats: bool = False
    """Whether the last parameter may be given any number of times."""

    def names(self, count: int) -> tuple[str, ...]:
        """The parameters of a call that has `count` arguments without keywords."""
        extra = range(len(self.parameters), count if self.repeats else 0)
        return (*self.parameters, *(f"{self.parameters[-1]} {place}" for place in extra))


MEASURES: dict[str, Measure] = {
    **{name: Measure(tuple(family.parameters), partial(Univariate, name)) for name, family in FAMILIES.items()},
    "von_mises": Measure(("mean", "kappa"), VonMises),
    "choice": Measure(("values", "probs"), Choice, optional=("probs",)),
    "categorical": Measure(("probs",), categorical),
    "multinomial": Measure(("n", "probs"), Multinomial),
    "mvnormal": Measure(("mean", "cov"), MultivariateNormal),
    "mvstudent_t": Measure(("df", "mean", "scale"), MultivariateStudent),
    "dirichlet": Measure(("alpha",), Dirichlet),
    "lkj": Measure(("n", "eta"), Lkj),
    "truncated": Measure(("dist", "low", "high"), Truncated),
    "mixture": Measure(("probs", "dist"), Mixture, repeats=True),
    "ordered": Measure(("dist",), ordered),
    "interval": Measure(("a", "b"), Interval),
}

ABOUT = {
    "normal": "The standard deviation, not the variance or the precision",
    "uniform": "The two ends, not a start and a width",
    "exponential": "A rate, not a scale",
    "gamma": "A rate, not a scale",
    "beta": "From 0 to 1, with mean a / (a + b)",
    "lognormal": "The mean and sd of the logarithm",
    "student_t": "loc + scale × Student's t",
    "cauchy": "The median, and half the distance between the quartiles",
    "laplace": "The double exponential, with a scale and not a rate",
    "gumbel": "For maxima",
    "weibull": "The cdf is 1 − exp(−(x / scale)^shape)",
    "half_normal": "The size of a normal(0, sd)",
    "half_cauchy": "The size of a cauchy(0, scale)",
    "half_student_t": "The size of a student_t(df, 0, scale)",
    "inverse_gamma": "1 / gamma(shape, rate=scale)",
    "chi_squared": "gamma(df / 2, 1 / 2)",
    "logistic": "The cdf is expit((x − loc) / scale)",
    "pareto": "From scale upwards, with the upper tail (scale / x)^shape",
    "triangular": "The density peaks at mode, which may be at an end",
    "log_uniform": "Its logarithm is uniform; the limits are of x itself",
    "gev": "Generalised extreme values; a positive shape is heavy-tailed",
    "von_mises": "An angle within π of the mean; observed angles may be on any turn",
    "bernoulli": "1 with probability p, and else 0",
    "bernoulli_logit": "p = expit(eta)",
    "binomial": "Successes in n trials",
    "binomial_logit": "p = expit(eta)",
    "poisson": "A count whose mean is rate",
    "poisson_log": "rate = exp(eta)",
    "negative_binomial": "The variance is mean + mean² / dispersion",
    "geometric": "Failures before the first success, from 0",
    "beta_binomial": "binomial(n, p), with p from beta(a, b)",
    "choice": "Without probs, all values are equally likely",
    "categorical": "From 0; a matrix of probs has a row for each element",
    "multinomial": "The count in each category, out of n trials",
    "mvnormal": "A covariance, not a precision or a Cholesky factor",
    "mvstudent_t": "The covariance is scale × df / (df − 2)",
    "dirichlet": "A vector that adds up to 1",
    "lkj": "An n × n correlation matrix; eta = 1 is uniform",
    "truncated": "Normalised; both limits are included, and may be infinite",
    "mixture": "Each element comes from one of the distributions",
    "ordered": "The sorted draws of a vector of identical elements",
    "interval": "Plain length, not a probability",
}


def signature(name: str) -> str:
    measure = MEASURES[name]
    return f"{name}({', '.join(measure.parameters)}{', …' * measure.repeats})"
