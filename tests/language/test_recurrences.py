"""Recurrences against plain loops."""

import numpy as np
import pytest
from scipy import special, stats

from tests.compiler.test_derivatives import assert_matches_differences
from workers.errors import SpecError
from workers.language import Program, Scope
from workers.targets.space import Space

RNG = np.random.default_rng(0)
Y, POINTS = RNG.normal(size=30), {"p": RNG.uniform(0.2, 0.8, (3, 9))}
DATA = {"y": Y.tolist(), "gaps": [1, 2, None, 4], "t": [5, 6]}


def read(text, **define):
    return Scope.of(DATA, define).with_variables({"p": (3,)}).expression(text, "/f", scalar=False).node


def garch(p):
    v = [p[0]]
    for y in Y[:-1]:
        v.append(p[0] + p[1] * y**2 + p[2] * v[-1])
    return v


def forward(p):
    moves, rows = np.log([[p[0], 1 - p[0]], [p[1], 1 - p[1]]]), [np.zeros(2)]
    for y in Y[1:]:
        rows.append(stats.norm.logpdf(y, [0, p[2]]) + special.logsumexp(moves.T + rows[-1], axis=1))
    return rows


MODELS = {
    garch: {"v": {"initial": "p[0]", "transition": "p[0] + p[1] * y[t - 1]^2 + p[2] * prev(v)", "length": "len(y)"}},
    forward: {
        "v": {"initial": "[0, 0]", "transition": "logpdf(y[t], normal([0, p[2]], 1)) + moved", "length": 30},
        "moved": "logsumexp(transpose(log([[p[0], 1 - p[0]], [p[1], 1 - p[1]]])) + prev(v), axis=1)",
    },
}


@pytest.mark.parametrize("model", MODELS)
def test_values_and_gradients(model):
    node, expected = read("v", **MODELS[model]), np.stack([model(p) for p in POINTS["p"].T], axis=-1)
    for seldom in (False, True):
        np.testing.assert_allclose(Program([node], seldom=seldom)(POINTS)[0], expected, rtol=1e-12)
    assert_matches_differences(read("sum(sin(v))", **MODELS[model]), POINTS)


def test_constant_recurrences_and_the_meaning_of_t():
    define = {
        "count": {"initial": 0, "transition": "prev(count) + t + outside", "length": 4},
        "outside": "t[0]",  # The job's data, since it has some of that name.
        "long": {"initial": 0, "transition": "prev(long) + count[1]", "length": 1e6},
        "single": {"initial": "[1, 2]", "transition": 0, "length": 1},
        "skipping": {"initial": 0, "transition": "where(t == 2, prev(skipping), gaps[t])", "length": 4},
    }
    found = read("concat(count, long[-1], single[0], skipping)", **define).value
    np.testing.assert_array_equal(found, [0, 6, 13, 21, 6 * 999_999, 1, 2, 0, 2, 2, 4])


def test_a_variable_may_depend_on_a_recurrence_of_another():
    define = {"v": {"initial": 1, "transition": "grown", "length": 4}, "grown": "prev(v) * z²"}
    points = Space(Scope.of({}, define), {"a": "uniform(v[3], v[3] + 1e-9)", "z": "uniform(1, 2)"}).draw(RNG, 5)
    np.testing.assert_allclose(points.values["a"], points.values["z"] ** 6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"transition": "v + 1"}, r"^/define/v/transition: column 1: .*prev\(v\)"),
        ({"transition": "prev(y)"}, r"x\[t - 1\]"),
        ({"transition": "p * prev(v)"}, "transition is a vector of 3, but initial is a number"),
        ({"transition": "y[t - 2]"}, "at t = 1, the transition reads index -1"),
        ({"transition": "y[t]", "length": 31}, "at t = 30, the transition reads index 30"),
        ({"transition": "(p[0] * gaps)[t - 1]"}, "row 3 of 'gaps'"),
        ({"transition": "w[t]"}, "one vector state"),
        ({"length": "p[0]"}, "constant whole number"),
        ({"length": 1e9}, "limit"),
    ],
)
def test_mistakes(change, words):
    fields = {"initial": "p[0]", "transition": "prev(v) + 1", "length": 4}
    with pytest.raises(SpecError, match=words):
        read("v", v=fields | change, w={"initial": 0, "transition": "v[t]", "length": 4})
