"""A summary of the language for help pages. Its names come from the language's own tables."""

from workers.language.distributions import MEASURES
from workers.language.functions import FUNCTIONS, OPERATORS
from workers.language.scope import CONSTANTS, DENSITY_FUNCTIONS

# For a function that does not simply take `x`.
_ARGUMENTS = {
    "atan2": "y, x",
    "logaddexp": "a, b",
    "where": "condition, a, b",
    "dot": "x, y",
    "min": "x, …",
    "max": "x, …",
    **dict.fromkeys(DENSITY_FUNCTIONS, "x, dist"),
    "quantile": "p, dist",
}
_ABOUT = {
    "log": "The natural logarithm",
    "log1p": "log(1 + x)",
    "expm1": "exp(x) − 1",
    "erfc": "1 − erf(x)",
    "lgamma": "The log of the gamma function",
    "expit": "1 / (1 + exp(−x))",
    "logaddexp": "log(exp(a) + exp(b))",
    "where": "a where the condition holds, and else b; the other branch may be undefined",
    **dict.fromkeys(("sum", "prod", "mean"), "Of all elements"),
    **dict.fromkeys(("min", "max"), "Of one vector's elements, or element by element between arguments"),
    "cumsum": "The running sums of a vector",
    "dot": "The same as x @ y",
    "pdf": "The density, or for a count the probability",
    "cdf": "The probability of x or less",
    "sf": "The probability of more than x",
    "quantile": "The least x at which the cdf reaches p",
    "prev": "In a process or a filter, the value of x one step earlier",
    "gamma": "A rate, not a scale",
    "lognormal": "The mean and sd of the logarithm",
    "gumbel": "For maxima",
    "bernoulli_logit": "p = expit(eta)",
    "choice": "Without probs, all values are equally likely",
    "interval": "Plain length, not a probability",
    "inf": "Infinity, as in interval(0, inf)",
    "%": "The remainder, with the sign of b",
    "@": "The matrix product",
    "^": "A power; ** is the same",
}


def describe() -> dict[str, list[dict[str, str]]]:
    """For each group, its entries' `name`, `signature` and `about`, which is empty where the name says it all."""
    groups = {
        "functions": {
            name: f"{name}({_ARGUMENTS.get(name, 'x')})" for name in (*FUNCTIONS, *DENSITY_FUNCTIONS, "prev")
        },
        "distributions": {name: f"{name}({', '.join(parameters)})" for name, (parameters, _) in MEASURES.items()},
        "constants": {name: name for name in CONSTANTS},
        "operators": {name: f"a {name} b" for name in OPERATORS} | {"not": "not a"},
    }
    return {
        group: [{"name": name, "signature": text, "about": _ABOUT.get(name, "")} for name, text in entries.items()]
        for group, entries in groups.items()
    }
