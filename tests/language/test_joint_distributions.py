"""Distributions of whole vectors and matrices, and the coordinates that samplers use for them."""

import math

import numpy as np
import pytest
from scipy import special, stats

from workers.errors import SpecError
from workers.language import Program, Scope, log_likelihoods
from workers.language.derivatives import gradient
from workers.targets.space import Space
from workers.targets.transforms import Centred, Latent

COV = [[2, 0.6], [0.6, 1]]


def lkj_logpdf(r, eta):
    """The volume of the 3 × 3 correlation matrices is π² / 2, and E[det] is 3/8 under the uniform law."""
    return {1: 0, 2: np.log(np.linalg.det(r) * 8 / 3)}[eta] - np.log(np.pi**2 / 2)


DENSITIES = {
    "dirichlet([1, 2, 3.5])": stats.dirichlet([1, 2, 3.5]).logpdf,
    "dirichlet([[0.3, 2], [4, 1]])": lambda x: stats.beta.logpdf(x[:, 0], [0.3, 4], [2, 1]).sum(),
    "dirichlet(2, size=[2, 3])": lambda x: stats.dirichlet([2, 2, 2]).logpdf(x.T).sum(),
    "lkj(3, 2)": lambda r: lkj_logpdf(r, 2),
    "lkj(4, 1)": lambda r: -np.log(32 * np.pi**2 / 27),
    f"mvstudent_t(3, [1, -1], {COV})": stats.multivariate_t([1, -1], COV, 3).logpdf,
    f"mvstudent_t(5, 0, {COV}, size=[3, 2])": lambda x: stats.multivariate_t([0, 0], COV, 5).logpdf(x).sum(),
    f"mvnormal([[1, 2], [3, 4], [5, 6]], {COV})": lambda x: sum(
        stats.multivariate_normal([0, 0], COV).logpdf(x - [[1, 2], [3, 4], [5, 6]])
    ),
    "gamma([1, 2, 3], 2, size=[2, 3])": lambda x: stats.gamma([1, 2, 3], scale=0.5).logpdf(x).sum(),
    "ordered(normal(1, 2, size=4))": lambda x: stats.norm(1, 2).logpdf(x).sum() + np.log(24),
    "ordered(exponential(2), size=[2, 3])": lambda x: stats.expon(scale=0.5).logpdf(x).sum() + 2 * np.log(6),
    "ordered(uniform(1, 3, size=3))": lambda x: np.log(6 / 8),
    **dict.fromkeys(
        [f"ordered(interval({ends}, size=3))" for ends in ("1, 3", "1, inf", "-inf, 1", "-inf, inf")], lambda x: 0
    ),
}


def space_of(text, proposal=None):
    scope = Scope.of()
    scope.graph.backend = "numpy"
    return Space(scope, {"x": text}, proposal and {"x": proposal})


def log_determinant(transform, point):
    steps = 1e-5 * np.eye(len(point))
    ahead, behind = (transform.values(point[:, None] + sign * steps)[transform.space.led] for sign in (1, -1))
    return np.linalg.slogdet((ahead - behind) / 2e-5)[1]


@pytest.mark.parametrize("text", DENSITIES)
def test_the_density_matches_scipy_and_each_transform_carries_it(text):
    space = space_of(text)
    point = np.random.default_rng(0).normal(size=space.dimension) / 2
    for transform in (Latent(space), Centred(space)):
        located, log_reference = transform.locate(point[:, None])
        expected = DENSITIES[text](located.values["x"][..., 0])
        assert space.log_measure(located.values) == pytest.approx(expected)
        assert located.log_weight + log_reference == pytest.approx(
            expected + log_determinant(transform, point), abs=1e-5
        )
        np.testing.assert_allclose(transform.coordinates(located.values)[:, 0], point, atol=1e-7)


@pytest.mark.parametrize(
    "text",
    ["dirichlet(exp(a) + [0, 1, 2])", "lkj(3, exp(a))", "ordered(normal(a, 1, size=3))", "mvstudent_t(4 + a^2, a, c)"],
)
@pytest.mark.slow
def test_compiled_gradients_match_differences(text):
    space = Space(Scope.of({"c": COV}), {"a": "normal(0, 1)", "x": text})
    function = space.scope.expression("sum(sin(x)^3)", "").node
    points, direction = np.random.default_rng(1).normal(size=(2, space.dimension, 4))
    for transform in (Latent(space), Centred(space)):
        output, name = function + transform.log_measure, transform.node.settings[0]
        value = Program([output], transform.sources, seldom=True)
        ahead, behind = (value({name: points + step * direction})[0] for step in (1e-5, -1e-5))
        (slopes,) = Program(gradient(output, [transform.node], transform.sources))({name: points})
        np.testing.assert_allclose((slopes * direction).sum(axis=0), (ahead - behind) / 2e-5, rtol=1e-5)


MOMENTS = [
    ("dirichlet([1, 2, 3.5])", lambda x: x[0] * x[2], 3.5 / 6.5 / 7.5),
    ("dirichlet(0.001, size=[2, 40])", lambda x: (x[1] ** 2).sum(axis=0), 1.001 / 1.04),
    ("lkj(5, 0.7)", lambda r: r[4, 3] ** 2, 1 / 5.4),
    (f"mvstudent_t(9, 0, {COV})", lambda x: x[0] * x[1], 0.6 * 9 / 7),
    ("multinomial(10, [0.2, 0.3, 0.5])", lambda x: x[0] * x[2], 9.0),
    ("multinomial([4, 10], [0.2, 0, 0.8])", lambda x: x[0, 0] + x[1, 2] + x[1, 1], 8.8),
    ("categorical([[0.2, 0.8, 0], [0.1, 0.3, 0.6]])", lambda x: x[0] * x[1], 0.8 * 1.5),
    ("beta_binomial([3, 20], [1, 2], 2)", lambda x: x[0] * x[1], 10.0),
    ("truncated(beta_binomial([3, 20], 1, 1), 1, 9)", lambda x: x[0] * x[1], 10.0),
    ("ordered(bernoulli(0.3, size=3))", lambda x: x[2], 1 - 0.7**3),
    ("ordered(choice([3, 1], size=2))", lambda x: x[0], 1.5),
    (f"mixture([0.25, 0.75], mvnormal([4, 1], {COV}), mvnormal(0, {COV}))", lambda x: x[0] * x[1], 1.6),
    (
        "mixture([0.25, 0.75], dirichlet([1, 1]), dirichlet([1, 3]), size=[2, 2])",
        lambda x: x[0, 0] * x[1, 0],
        0.3125**2,
    ),
    ("mixture([0.25, 0.75], normal(4, 1), normal(0, 1), size=2)", lambda x: x[0] * x[1], 1.0),
]


@pytest.mark.parametrize(("text", "function", "exact"), MOMENTS, ids=[row[0] for row in MOMENTS])
def test_draws_and_the_map_from_normals_have_the_right_moments(text, function, exact):
    space, rng = Space(Scope.of(), {"x": text}), np.random.default_rng(2)
    for points in (space.draw(rng, 20_000), space_of(text).from_normal(rng.standard_normal((space.dimension, 1500)))):
        values = function(points.values["x"])
        assert abs(values.mean() - exact) < 4 * stats.sem(values)


def log_likelihood(data, text, key="y"):
    return float(log_likelihoods(Scope.of({"y": data}), {key: text}, "/observe")[0].node.value)


@pytest.mark.parametrize(
    ("data", "text", "expected"),
    [
        ([[1, 2, 0], [None] * 3, [0, 1, 3]], "multinomial([3, 9, 4], [0.2, 0.3, 0.5])", math.log(0.054 * 0.15)),
        ([2, None, 0], "categorical([[0.2, 0.3, 0.5], [1, 0, 0], [0.1, 0.1, 0.8]])", math.log(0.05)),
        ([0, 1, 1], "ordered(bernoulli(0.3, size=3))", stats.binom.logpmf(2, 3, 0.3)),
        ([[None, 2], [None, None]], f"mvstudent_t(3, [[0, 1], [5, 5]], {COV})", stats.t.logpdf(1, 3)),
        ([1, None], "truncated(normal(0, 1), 0, inf)", stats.halfnorm.logpdf(1)),
        ([[0.2, 0.8], [None, None]], "dirichlet([2, 3])", stats.beta.logpdf(0.2, 2, 3)),
    ],
)
def test_observations_are_scored_without_their_nulls(data, text, expected):
    assert log_likelihood(data, text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("data", "text", "cause"),
    [
        ([1, 3], "categorical([0.2, 0.3, 0.5])", "holds 3.*count from 0"),
        ([[0.5, 0.5], [0.5, 0.4]], "dirichlet([1, 1])", "add up to 1, and row 1 of 'y'"),
        ([1, 1], "multinomial(3, [0.5, 0.5])", "add up to n"),
        ([[1, None], [1, 2]], "multinomial(3, [0.5, 0.5])", "whole rows"),
        ([2, 0], "truncated(poisson(1), 1, inf)", "holds 0"),
        ([2, 1], "ordered(normal(0, 1, size=2))", "ascending"),
        ([1, 2], "ordered(normal([0, 1], 1))", "one distribution"),
        ([1, 2], "dirichlet([1, 1], size=5)", r"write size=\[5, 2\]"),
        ([1, 2], "lkj(1e6, 1)", "from 2 to"),
    ],
)
def test_impossible_observations_are_refused(data, text, cause):
    with pytest.raises(SpecError, match=cause):
        log_likelihood(data, text)


def test_an_observed_expression_keeps_its_nulls_and_takes_no_jacobian():
    assert log_likelihood([2, None, 3], "normal(0, 1)", "log(y)") == pytest.approx(
        stats.norm.logpdf(np.log([2, 3])).sum()
    )
    assert log_likelihood([1, 3, None, 4], "normal(0, 1)", "diff(y)") == pytest.approx(stats.norm.logpdf(2))
    for key, cause in [("log(y)", "is nan in row 2"), ("1 / (y - 2)", "is inf in row 0"), ("y - mean(y)", "finite")]:
        with pytest.raises(SpecError, match=cause):
            log_likelihood([2, None, -3], "normal(0, 1)", key)


def test_long_rows_are_summed_by_a_loop():
    space, z = Space(Scope.of(), {"x": "ordered(exponential(1, size=[2, 60]))"}), np.linspace(-2, 2, 120)
    gaps = -special.log_ndtr(-z).reshape(2, 60) / np.arange(60, 0, -1)
    np.testing.assert_allclose(space.from_normal(z[:, None]).values["x"][..., 0], gaps.cumsum(axis=1))


def test_a_proposal_must_lie_on_the_variables_surface():
    with pytest.raises(SpecError, match="add up to 1 and beta is not"):
        space_of("dirichlet([1, 1])", "beta(1, 1)")
    points = space_of("dirichlet([2, 3], size=[2, 2])", "dirichlet([1, 1])").draw(np.random.default_rng(0), 5000)
    assert special.logsumexp(points.log_weight) - np.log(5000) == pytest.approx(0, abs=0.05)
    assert space_of("normal(0, 1, size=2)", "ordered(normal(0, 1, size=2))").uncovered == ["x"]
    assert space_of("uniform(0, 3)", "mixture([0.5, 0.5], uniform(0, 1), uniform(2, 3))").uncovered == ["x"]
