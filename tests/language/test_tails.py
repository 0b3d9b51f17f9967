"""`sf`, `logcdf`, `logsf` and `quantile`, against SciPy in the centre and mpmath in the tails."""

import math

import mpmath
import numpy as np
import pytest

from tests.language.test_distributions import ALL, CONTINUOUS, DISCRETE
from workers.errors import SpecError
from workers.language import Evaluator, Program, Scope
from workers.language.derivatives import gradient

mp = mpmath.mp.clone()
mp.dps = 60


def node_of(text):
    return Scope.of().with_variables({"x": ()}).expression(text, "").node


def at(text, x):
    return Program([node_of(text)], seldom=True)({"x": np.asarray(x, float)})[0]


@pytest.mark.parametrize("text", ALL)
def test_tail_functions_match_scipy_inside_and_outside_the_support(text):
    x = np.array([-np.inf, -4, -1, -0.5, 0, 0.3, 0.95, 1, 2, 5, 7.5, 12, 13, np.inf])
    for name in ("sf", "logcdf", "logsf"):
        with np.errstate(all="ignore"):
            expected = getattr(ALL[text], name)(x)
        if text.startswith("choice"):
            expected = np.where(x >= 5, {"sf": 0, "logcdf": 0, "logsf": -np.inf}[name], expected)
        np.testing.assert_allclose(at(f"{name}(x, {text})", x), expected, rtol=1e-9, atol=1e-15, err_msg=name)


def lower_gamma(a, x):
    return x**a * mp.exp(-x) / mp.gamma(a + 1) * mp.hyp1f1(1, a + 1, x)


def upper_gamma(a, x):
    return mp.gammainc(a, x, mp.inf, regularized=True)


def beta(a, b, x):
    return x**a * (1 - x) ** b / (a * mp.beta(a, b)) * mp.hyp2f1(a + b, 1, a + 1, x)


def student(df, t):
    return beta(mp.mpf(df) / 2, 0.5, df / (df + t * t)) / 2


def binomial(n, p, counts):
    return mp.fsum(mp.binomial(n, k) * mp.mpf(p) ** k * (1 - mp.mpf(p)) ** (n - k) for k in counts)


# A distribution, which of its tails is the small one, that tail, and points.
FAR = [
    ("normal(1, 2)", "sf", lambda x: mp.ncdf((1 - x) / 2), [20, 70, 1e4]),
    ("normal(1, 2)", "cdf", lambda x: mp.ncdf((x - 1) / 2), [-20, -1e4]),
    ("uniform(-3, 0)", "sf", lambda x: -x / 3, [-1e-40]),
    ("uniform(0, 3)", "sf", lambda x: (3 - x) / 3, [3 - 1e-15]),
    ("exponential(0.5)", "sf", lambda x: mp.exp(-x / 2), [100, 1e5]),
    ("exponential(0.5)", "cdf", lambda x: -mp.expm1(-x / 2), [1e-200]),
    ("gamma(3, 2)", "sf", lambda x: upper_gamma(3, 2 * x), [40, 340, 1e5]),
    ("gamma(0.01, 1)", "sf", lambda x: upper_gamma(0.01, x), [40, 800]),
    ("gamma(5000, 1)", "sf", lambda x: upper_gamma(5000, x), [6000, 8000, 9000]),
    ("gamma(3, 2)", "cdf", lambda x: lower_gamma(3, 2 * x), [1e-9, 1e-200]),
    ("gamma(5000, 1)", "cdf", lambda x: lower_gamma(5000, x), [4000, 2900, 100]),
    ("beta(40, 0.7)", "cdf", lambda x: beta(40, 0.7, x), [0.1, 1e-20]),
    ("beta(3000, 2000)", "cdf", lambda x: beta(3000, 2000, x), [0.5, 0.35, 0.1]),
    ("beta(2, 70)", "sf", lambda x: beta(70, 2, 1 - x), [0.9, 1 - 1e-9]),
    ("beta(0.2, 2)", "cdf", lambda x: beta(0.2, 2, x), [1e-20]),
    ("lognormal(0, 0.5)", "sf", lambda x: mp.ncdf(-2 * mp.log(x)), [1e3, 1e30]),
    ("lognormal(0, 0.5)", "cdf", lambda x: mp.ncdf(2 * mp.log(x)), [1e-3, 1e-30]),
    ("student_t(1.1, 0, 1)", "sf", lambda x: student(1.1, x), [1e20, 1e120, 1e300]),
    ("student_t(2000, 0, 1)", "cdf", lambda x: student(2000, x), [-12, -45, -300]),
    ("cauchy(0, 2)", "sf", lambda x: mp.atan(2 / x) / mp.pi, [1e20, 1e300]),
    ("cauchy(0, 2)", "cdf", lambda x: mp.atan(-2 / x) / mp.pi, [-1e20]),
    ("laplace(0, 2)", "sf", lambda x: mp.exp(-x / 2) / 2, [100, 1e4]),
    ("laplace(0, 2)", "cdf", lambda x: mp.exp(x / 2) / 2, [-100, -1e4]),
    ("gumbel(0, 1)", "sf", lambda x: -mp.expm1(-mp.exp(-x)), [50, 1e4]),
    ("gumbel(0, 1)", "cdf", lambda x: mp.exp(-mp.exp(-x)), [-4, -20]),
    ("weibull(3, 2)", "sf", lambda x: mp.exp(-((x / 2) ** 3)), [10, 1e3]),
    ("weibull(3, 2)", "cdf", lambda x: -mp.expm1(-((x / 2) ** 3)), [1e-9, 1e-200]),
    ("half_normal(2)", "sf", lambda x: 2 * mp.ncdf(-x / 2), [20, 1e3]),
    ("half_normal(2)", "cdf", lambda x: mp.erf(x / mp.sqrt(8)), [1e-30]),
    ("half_cauchy(5)", "sf", lambda x: 2 * mp.atan(5 / x) / mp.pi, [1e30]),
    ("half_cauchy(5)", "cdf", lambda x: 2 * mp.atan(x / 5) / mp.pi, [1e-30]),
    ("bernoulli(1e-30)", "sf", lambda x: mp.mpf(1e-30), [0]),
    ("bernoulli_logit(900)", "cdf", lambda x: 1 / (1 + mp.exp(900)), [0]),
    ("binomial(900, 0.25)", "sf", lambda k: binomial(900, 0.25, range(int(k) + 1, 901)), [400, 850]),
    ("binomial(900, 0.75)", "cdf", lambda k: binomial(900, 0.75, range(int(k) + 1)), [3, 500]),
    ("binomial(1e18, 1e-16)", "cdf", lambda k: binomial(10**18, 1e-16, range(int(k) + 1)), [0, 20]),
    ("poisson(4.5)", "sf", lambda k: lower_gamma(k + 1, mp.mpf(4.5)), [40, 1000]),
    ("poisson(2000)", "cdf", lambda k: upper_gamma(k + 1, 2000), [0, 1500]),
    ("choice([1, 2], [1, 1e-30])", "sf", lambda x: mp.mpf(1e-30), [1]),
]


@pytest.mark.parametrize(("text", "small", "tail", "points"), FAR, ids=[f"{row[1]}-{row[0]}" for row in FAR])
def test_far_tails_and_their_logarithms_match_mpmath(text, small, tail, points):
    large, tails = "cdf" if small == "sf" else "sf", [tail(mp.mpf(x)) for x in points]
    expected = {
        f"{small}(x, {text})": tails,
        f"1 - {large}(x, {text})": tails,
        f"log{small}(x, {text})": map(mp.log, tails),
        f"log(1 - {large}(x, {text}))": map(mp.log, tails),
        f"log{large}(x, {text})": (mp.log1p(-each) for each in tails),
    }
    for formula, numbers in expected.items():
        np.testing.assert_allclose(at(formula, points), list(map(float, numbers)), 1e-10, 1e-300, err_msg=formula)


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("logsf(x, gamma(3, 2))", [0.2, 900]),
        ("logcdf(x, gamma(300, 1))", [2, 400]),
        ("logcdf(5, gamma(x, 1))", [2, 400]),
        ("logcdf(x, beta(400, 3))", [0.01, 0.99]),
        ("logsf(x, beta(2, 400))", [1e-4, 0.9]),
        ("logsf(x, student_t(900, 0, 1))", [-3, 0.5, 200]),
        ("logsf(800, poisson(x))", [3, 800]),
        ("logcdf(2, binomial(900, expit(x)))", [-8, 0.1, 50]),
        ("logcdf(x, laplace(1, 2))", [-2000, 1, 9]),
        ("logsf(x, gumbel(0, 1))", [-2, 3, 900]),
    ],
)
def test_log_tails_have_the_slopes_of_their_values(text, points):
    node, x = node_of(text), np.array(points, float)
    slopes = Program(gradient(node, [node.graph.input("x", ())]), seldom=True)({"x": x})[0]
    np.testing.assert_allclose(slopes, (at(text, x * (1 + 1e-6)) - at(text, x * (1 - 1e-6))) / (2e-6 * x), rtol=1e-5)


@pytest.mark.parametrize("text", ALL)
def test_quantile_matches_scipy_and_is_undefined_beyond_0_and_1(text):
    p, (low, high) = np.array([1e-6, 0.01, 0.33, 0.6, 0.999]), ALL[text].support()
    found = at(f"quantile(x, {text})", [*p, 0, 1, -0.1, 1.1, math.nan])
    np.testing.assert_allclose(found, [*ALL[text].ppf(p), low, high, math.nan, math.nan, math.nan], rtol=1e-8)


@pytest.mark.parametrize("text", DISCRETE)
def test_a_discrete_quantile_undoes_the_cdf_at_its_steps(text):
    x = np.array([k for k in range(-1, 12) if DISCRETE[text].pmf(k) > 0], float)
    assert at(f"quantile(cdf(x, {text}), {text})", x).tolist() == x.tolist()


@pytest.mark.parametrize("text", [text for text in CONTINUOUS if CONTINUOUS[text].support()[1] == np.inf])
def test_quantile_reaches_the_upper_tail_through_a_complement(text):
    np.testing.assert_allclose(at(f"sf(quantile(1 - x, {text}), {text})", [1e-40, 0.7]), [1e-40, 0.7], rtol=1e-7)


def test_the_quantile_of_a_choice_follows_its_values_not_their_order():
    assert at("quantile([0.1, 0.3, 0.9], choice([5, x, -1], [0.3, 0.5, 0.2])) @ [100, 10, 1]", [2]) == -100 + 20 + 5


def test_new_functions_leave_their_names_free():
    scope = Scope.of({"quantile": 2}, {"logsf": "3 * sf"}).with_variables({"sf": ()})
    expression = scope.expression("quantile + logsf + sf(sf, uniform(0, 4))", "")
    assert Evaluator([expression])({"sf": np.array([1.0])})[0] == 5.75


@pytest.mark.parametrize("name", ["sf", "logcdf", "logsf", "quantile"])
@pytest.mark.parametrize("text", ["interval(0, 1)", "mvnormal(0, [[1, 0], [0, 1]])"])
def test_measures_without_a_cdf_are_refused(name, text):
    with pytest.raises(SpecError, match="has no"):
        at(f"{name}(x, {text})", [0.5])
