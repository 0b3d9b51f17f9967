"""Hints for unknown names, superscripts and infinity, and what is said about nulls and indices in data."""

import numpy as np
import pytest

from tests.support import run_job, warning_codes
from workers.errors import SpecError
from workers.kinds import parse_job
from workers.language import Program, Scope
from workers.limits import Limits
from workers.targets.space import Space

DATA = {"y": [1, 2, None, 4], "u": [1, 0, 1, None], "m": [[1, 2], [3, None]], "g": [0, 1, 2, 1], "R²": 7}


def read(text):
    return Scope.of(DATA).with_variables({"x": (), "v": (2,)}).expression(text, "/f", scalar=False).node


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        ("inv_logit(x)", "write expit(x)"),
        ("log_sum_exp(v)", "write logsumexp"),
        ("Phi(x)", "write cdf(x, normal(0, 1))"),
        ("log1m(x)", "write log1p(-x)"),
        ("std(v)", "while NumPy's std divides by n"),
        ("chol(x)", "since R's factor is the upper one"),
        ("sqtr(x)", "did you mean 'sqrt'?"),
        ("cholsky(x)", "did you mean 'cholesky'?"),
        ("sin²(x)", "write sin(x)²"),
        ("Inf", "write inf"),
        ("x²x", "write * between factors"),
        *((f"{name}(x)", f"unknown function '{name}'") for name in ("log3", "j2", "cummax", "trigamma", "softmin")),
        ("phi", "unknown name 'phi'"),
    ],
)
def test_a_hint_leads_to_the_same_mathematics_or_is_left_out(text, ending):
    with pytest.raises(SpecError) as caught:
        read(text)
    assert str(caught.value).endswith(ending)


def test_superscripts_and_infinity():
    node = read("[x², -x³, (x + 1)⁻¹, 10⁻², v[1]¹⁰, 2^x², R², min(∞, infinity, x)]")
    (found,) = Program([node], seldom=True)({"x": np.array([3.0]), "v": np.array([[1.0], [2.0]])})
    np.testing.assert_allclose(found[:, 0], [9, -27, 0.25, 0.01, 1024, 512, 7, 3])
    space = Space(Scope.of({}, {"σ": "sqrt(σ²)"}), {"a": "normal(0, σ)", "σ²": "uniform(1, 2)"})
    assert space.labels == ["a", "σ²"]


NORMAL = {"b": "normal(0, 1)"}

WALK = {"initial": {"x": 0}, "transition": {"x": "normal(prev(x) + y[t], 1)"}, "data": DATA}
FILTER = {**WALK, "kind": "filter", "transition": {"x": "normal(prev(x), 1)"}}


def posterior(**observe):
    return {"kind": "posterior", "model": {"type": "density", "variables": NORMAL, "observe": observe}, "data": DATA}


@pytest.mark.parametrize(
    ("job", "pointer", "place"),
    [
        ({"integrand": "sum(exp(b * y))"}, "/integrand", r"row 3 of 'y' \(y\[2\]\)"),
        ({"integrand": "where(b > 9, (u / 2 + b)[3], 0)"}, "/integrand", "row 4 of 'u'"),
        ({"integrand": "(m @ [b, b])[1]"}, "/integrand", r"m\[1, 1\]"),
        ({"integrand": "sum([b, b][u])"}, "/integrand", "row 4 of 'u'"),
        ({"integrand": "sum([b, b][g])"}, "/integrand", "no index 2, from row 3 of 'g'"),
        ({"integrand": "interp(b, range(4), y)"}, "/integrand", "row 3 of 'y'"),
        ({"integrand": "c", "variables": NORMAL | {"c": "normal(b + y[2], 1)"}}, "/variables/c", "row 3 of 'y'"),
        (posterior(y="normal(b * u, 1)"), "/model/observe/y", "row 4 of 'u'"),
        (posterior(g="poisson(exp(b * y))"), "/model/observe/g", "row 3 of 'y'"),
        ({**WALK, "kind": "process", "steps": 3, "value": "x"}, "/transition", "row 3 of 'y'"),
        ({**FILTER, "observe": {"y": "normal(x * u[t], 1)"}}, "/observe/y", "row 4 of 'u'"),
    ],
)
def test_data_that_cannot_work_is_refused_with_its_row(job, pointer, place):
    job = job if "kind" in job else {"kind": "integral", "variables": NORMAL, "data": DATA, **job}
    with pytest.raises(SpecError, match=f"^{pointer}: .*{place}"):
        parse_job(job).problem(Limits())


def test_nulls_that_are_avoided_are_allowed():
    for text in ("sum((x * y)[:2])", "(x * y)[[0, 3]]", "(m @ v)[0]", "where(g < 2, x * y, 0)", "y[floor(x)]"):
        assert read(text).value is None
    assert parse_job(posterior(y="normal(b * log(y), 1)")).problem(Limits()).estimates
    assert parse_job(FILTER | {"observe": {"y": "normal(x * y[t], 1)"}}).problem(Limits()).estimates


def test_a_negative_index_in_data_is_noted_with_its_row():
    job = {"kind": "integral", "variables": {"a": "uniform(0, 1, size=3)"}, "stop": {"samples": 5000}}
    result = run_job(job | {"integrand": "sum(a[g - 1]) + sum(a[[0, -1]])", "data": {"g": [1, 3, 0, 2, 0]}})
    assert warning_codes(result) == ["negative_index"]
    assert "row 3 of 'g' (g[2]), and 1 more" in result.diagnostics.warnings[0].message
