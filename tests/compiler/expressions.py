"""Random expressions of every shape, for property tests."""

from functools import cache

import numpy as np
from hypothesis import strategies as st

from workers.language import Scope

SHAPES = {"x": (), "y": (), "v": (3,), "w": (5,), "A": (3, 3)}
DATA = {"d": [0.5, -1.25, 2], "m": [[1, 0.5, -2, 0, 1], [0.25, 3, 1, -1, 2], [2, 0, 1, 1, -0.5]], "g": [4, 0, 4]}
SMOOTH = ["exp(-{}^2)", "sin({})", "cos({})", "tanh({})", "atan({})", "erf({})", "expit({})", "-{}", "{}^2", "{}^3"]
SMOOTH += [
    "log(2 + {}^2)",
    "sqrt(1 + {}^2)",
    "asinh({})",
    "j1({})",
    "lgamma(1 + {}^2)",
    "cdf({}, normal(0, 2))",
    "cdf({}, student_t(3, 0, 1))",
]
SMOOTH_PAIRS = ["{} + {}", "{} - {}", "{} * {}", "{} / (2 + {}^2)", "logaddexp({}, {})", "(1 + {}^2)^tanh({})"]
ROUGH = ["log({})", "sqrt({})", "floor({})", "sign({})", "abs({})", "not {}", "asin({})", "exp({})", "1 / {}"]
ROUGH_PAIRS = ["{} < {}", "{} >= {}", "{} != {}", "{} and {}", "{} or {}", "min({}, {})", "max({}, {})", "{} % {}"]
LEAVES = {(): ["x", "y", "0.7", "w[1]", "A[2, 0]"], (3,): ["v", "d", "w[g]", "w[::-2]", "A[:, 1]"], (3, 3): ["A"]}


def scope(data=DATA):
    return Scope.of(data).with_variables(SHAPES)


def samples(count, seed=0):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=(*shape, count)) for name, shape in SHAPES.items()}


@cache
def expressions(shape, depth, rough):
    leaves = st.sampled_from(LEAVES[shape])
    if not depth:
        return leaves
    number, vector, matrix = (expressions(each, depth - 1, rough) for each in LEAVES)
    same = expressions(shape, depth - 1, rough)
    smaller = st.one_of(*[number, vector, matrix][: len(shape) + 1])

    def forms(templates, *parts):
        return st.builds(
            lambda form, *texts: form.format(*(f"({t})" for t in texts)), st.sampled_from(templates), *parts
        )

    pairs = SMOOTH_PAIRS + ROUGH_PAIRS * rough
    options = [forms(SMOOTH + ROUGH * rough, same), forms(pairs, same, smaller), forms(pairs, smaller, same)]
    options.append(forms(["where({} > 0.1, {}, {})"], smaller, same, smaller))
    if shape == ():
        options.append(
            forms(
                ["sum({})", "prod({})", "max({})", "min({})", "mean({})", "logsumexp({})", "var({})"],
                st.one_of(vector, matrix),
            )
        )
        options += [forms(["{} @ {}"], vector, vector), forms(["{}[2]", "{}[floor(1.5 + tanh(y))]"], vector)]
    elif shape == (3,):
        options.append(forms(["cumsum({})", "{}[::-1]", "{}[[1, 1, 0]]", "{}[floor(1.5 + tanh(v))]"], vector))
        options += [forms(["[{}, {}, x]"], number, number), forms(["{} @ {}"], matrix, vector)]
        options += [forms(["sort({})", "softmax({})"], vector), forms(["diag({})", "sum({}, axis=1)"], matrix)]
        options += [forms(["m @ (w * {})"], number), forms(["{}[1]", "{}[floor(1.5 + tanh(x))]"], matrix)]
    else:
        options += [forms(["[{}, {}, v]"], vector, vector), forms(["{} @ {}"], matrix, matrix)]
        options.append(forms(["{}[:, ::-1]", "{}[:, 1:2] * v", "{}[floor(1.5 + tanh(v))]"], matrix))
    return st.one_of(*options, leaves)
