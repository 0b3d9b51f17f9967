import math

import numpy as np
import pytest

from workers.errors import SamplingError, SpecError
from workers.language import Evaluator, Program, Scope

DATA = {"v": [1, 2, 4], "m": [[1, 2, 3], [4, 5, 6]], "gaps": [1, None, 3], "group": [2, 0, 0, 1]}


def scope(**define):
    return Scope.of(DATA, define).with_variables({"x": (), "w": (3,)})


def value(text, x=2.0, **define):
    inputs = {"x": np.full(2, x), "w": np.array([[1.0] * 2, [2.0] * 2, [4.0] * 2])}
    return Evaluator([scope(**define).expression(text, "/f", scalar=False)])(inputs)[0][..., 1].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("2^3^x", 512),
        ("x**-2 * 3", 0.75),
        ("x^2.5", 2**2.5),
        ("(-x)^3", -8),
        ("10 - x - 3", 5),
        ("12 / x / 3", 2),
        ("-7 % x", 1),
        ("1 < x < 3", 1),
        ("1 < x < 1.5", 0),
        ("3 > x >= 2 != 5", 1),
        ("not x > 3 and x or 0", 1),
        ("not x", 0),
        ("(x > 1) + (x > 0)", 2),
        ("2 × π − x", 2 * math.pi - 2),
        ("1e-3 * x + .5 + 1.", 1.502),
        ("w[-1] + w[0]", 5),
        ("w[1:] - w[:-1]", [1, 2]),
        ("w[::-1]", [4, 2, 1]),
        ("w[x]", 4),
        ("w[group]", [4, 1, 1, 2]),
        ("v[w - 1 - (w > 3)]", [1, 2, 4]),
        ("[x, 1] * 2", [4, 2]),
        ("m @ w", [17, 38]),
        ("[x, 1] @ m", [6, 9, 12]),
        ("m[1, x] + m[0][1]", 8),
        ("(m * x)[:, 1]", [4, 10]),
        ("m[x - 1]", [4, 5, 6]),
        ("[[x, 0], [0, 1]] @ m @ w", [34, 38]),
        ("dot(w, v) + w @ w", 42),
        ("sum(m * w)", 55),
        ("prod(w) + mean(w * 3) + sum(x)", 17),
        ("cumsum(w)", [1, 3, 7]),
        ("min(w) + max(w, 3)[0] + min(x, 5, 1.5)", 5.5),
        ("where(w > 1, w, -x)", [-2, 2, 4]),
        ("atan2(x, -2) + logaddexp(x, x)", 0.75 * math.pi + 2 + math.log(2)),
        ("expit(x) + lgamma(x + 3) + sign(-x)", 1 / (1 + math.exp(-2)) + math.log(24) - 1),
        ("floor(x / 3) + ceil(x / 3) + abs(-x)", 3),
        ("1 - cos(x) + (1 - exp(x))", 2 - math.cos(2) - math.exp(2)),
        ("gaps[0] * x", 2),
        (7, 7),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


NAMES = "exp log log1p expm1 log10 sqrt sin cos tan asin acos atan sinh cosh tanh erf erfc"


@pytest.mark.parametrize("name", NAMES.split())
def test_functions_match_the_math_module(name):
    assert value(f"{name}(x)", x=0.3) == pytest.approx(getattr(math, name)(0.3), rel=1e-14)


def test_definitions_may_use_each_other_and_any_name():
    assert (
        value("θ + pdf(0, prior)", **{"θ": "2 * e", "e": "lambda + 1", "lambda": "x", "prior": "uniform(0, 2)"}) == 6.5
    )


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("", 1, "expected a number"),
        ("x +", 4, "found the end"),
        ("2x", 2, r"write \* to multiply"),
        ("(x + 1", 7, r"expected '\)'"),
        ("x = 1", 3, "write =="),
        ("x > 0 && x < 1", 7, "write 'and'"),
        ("__import__('os')", 12, "unexpected character"),
        ("x.real", 2, "unexpected character"),
        ("1 + gapz", 5, "did you mean 'gaps'"),
        ("sqr(x)", 1, r"x\^2 for a square"),
        ("e^x", 1, r"write exp\(1\)"),
        ("exp(x, 2)", 1, "takes 1 argument"),
        ("x + w + [1, 2]", 7, "cannot combine a vector of 3 with a vector of 2"),
        ("w[3]", 2, "indices run from 0 to 2"),
        ("x[0]", 2, "cannot be indexed"),
        ("w @ m", 3, "cannot take the product"),
        ("w", 1, "must be one number"),
        ("x + normal(0, 1)", 5, "is a distribution"),
        ("pdf(x, 3)", 8, "expected a distribution"),
        ("prev(x)", 1, "only in a step"),
        ("1e999", 1, "too large"),
        ("mean(gaps)", 1, "null"),
    ],
)
def test_mistakes_name_their_field_and_column(text, column, cause):
    with pytest.raises(SpecError, match=rf"^/f: column {column}: .*{cause}"):
        scope().expression(text, "/f")


def test_a_mistake_in_a_definition_points_there():
    with pytest.raises(SpecError, match=r"^/define/b: column 5: 'a' is defined in terms of itself"):
        scope(a="b + 1", b="2 * a").expression("a", "/f")


@pytest.mark.parametrize(
    "text", ["log(x)", "log(x) > 0", "where(sqrt(x), 1, 2)", "0 * sqrt(x)", "max(log(x), 0)", "w[x]"]
)
def test_nan_fails_with_the_expression_and_a_point(text):
    with pytest.raises(SamplingError, match=r"/f: .* is not a number at .*x = -1\b"):
        value(text, x=-1.0)


@pytest.mark.parametrize(
    ("text", "expected"), [("where(x > 0, log(x), 5)", 5), ("x > 0 and log(x) < 1", 0), ("x < 0 or sqrt(x) > 1", 1)]
)
def test_nan_that_is_dropped_is_ignored(text, expected):
    assert value(text, x=-1.0) == expected


def test_nan_is_ignored_where_the_weight_is_zero():
    inputs, log_weight = {"x": np.array([-1.0, 1.0])}, np.array([-np.inf, 0])
    assert Evaluator([scope().expression("sqrt(x)", "")])(inputs, log_weight)[0].tolist() == [0, 1]
    terms = [scope().expression(text, "") for text in ("sqrt(x)", "where(x > 0, 1, -inf)")]
    assert Evaluator(terms).log_sum(inputs).tolist() == [-np.inf, 2]
    with pytest.raises(SamplingError, match=r"is \+inf at x = 1"):
        Evaluator([scope().expression("-log(abs(x - 1))", "")]).log_sum(inputs)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(x) * exp(-x^2)", 0),
        ("exp(x) / (1 + exp(x))", 1),
        ("sinh(-x) / cosh(x - 1)", -math.e),
        ("x^200 * exp(-1.5 * x)", math.exp(200 * math.log(900) - 1350)),
        ("log(sum(exp(w * x))) - log(exp(4 * x))", 0),
    ],
)
def test_overflow_on_the_way_is_not_the_users_fault(text, expected):
    assert value(text, x=900.0) == pytest.approx(expected, rel=1e-11)


def test_constants_fold_and_equal_parts_are_shared():
    node = scope(r="sum(w^2)").expression("exp(-r) * (v - mean(v))[2] + sum(w^2)^8", "").node
    steps = [step.op for step in Program([node]).nodes if step.args]
    assert sorted(steps) == ["add", "dot", "exp", "multiply", "negative", "square", "square", "square"]


@pytest.mark.parametrize(("size", "count"), [(3, 20_001), (1500, 200)])
def test_blocks_and_layouts_do_not_change_the_answer(size, count):
    z = np.random.default_rng(0).normal(size=(size, count))
    text = "sum(cumsum(z)[1:] * z[:-1]) + sum(z^2) + max(z) + z[::-1] @ exp(z)"
    evaluator = Evaluator([Scope.of().with_variables({"z": (size,)}).expression(text, "")])
    expected = (np.cumsum(z, 0)[1:] * z[:-1]).sum(0) + (z**2).sum(0) + z.max(0) + (z[::-1] * np.exp(z)).sum(0)
    np.testing.assert_allclose(evaluator({"z": z})[0], expected, rtol=1e-9, atol=1e-9)
