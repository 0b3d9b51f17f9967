"""Vector expectations, generated quantities, the number of draws, and models with structured variables."""

import numpy as np
import pytest
from scipy import special, stats

from tests.support import assert_close, fold_job, run_job, warning_codes
from workers.errors import SpecError
from workers.kinds import parse_job
from workers.limits import Limits
from workers.stats.marginals import Marginals
from workers.stats.weights import Weights

COUNTS = np.array([7, 0, 3])
SHARES = {"variables": {"p": "dirichlet([1, 2, 1])"}, "observe": {"y": "multinomial(10, p)"}}


def job(model, kind="posterior", data=None, **fields):
    data = {"y": COUNTS.tolist()} if data is None else data
    return {"kind": kind, "model": {"type": "density", **model}, "data": data, **fields}


def test_a_simplex_with_vector_expectations_and_predictions():
    model = SHARES | {
        "expectations": {"odds": "log(p[1:] / p[0])"},
        "generated": {"next": "multinomial(5, p)", "lead": "next[0] - rest", "bad": "log(p[0] - 0.5)"},
    }
    fold, result = fold_job(job(model, define={"rest": "sum(next[1:])"}, draws=30_000, stop={"abs_error": 0.05}))
    alpha = COUNTS + np.array([1, 2, 1])
    odds = special.digamma(alpha[1:]) - special.digamma(alpha[0])
    assert_close(result, {"p[0]": 8 / 14, "p[2]": 4 / 14, "odds[0]": odds[0], "odds[1]": odds[1]})
    summary = result.posterior["odds[1]"]
    assert summary["sd"] == pytest.approx(np.sqrt(special.polygamma(1, [8, 4]).sum()), rel=0.03)
    assert summary["quantiles"]["0.25"] == pytest.approx(special.logit(stats.beta.ppf(0.25, 4, 8)), abs=0.03)

    draws = {name: np.array(column, float) for name, column in fold.tables()["draws"].items()}
    assert len(draws["lead"]) == 30_000
    assert np.array_equal(draws["lead"], 2 * draws["next[0]"] - 5)
    assert np.array_equal(np.isnan(draws["bad"]), draws["p[0]"] < 0.5)
    weights, none = Weights(draws["log_weight"]), stats.betabinom.pmf(0, 5, 2, 12)
    assert abs(weights.average(1.0 * (draws["next[1]"] == 0)) - none) < 4 * np.sqrt(none * (1 - none) / weights.ess)
    assert fold.tables()["draws"]["lead"] == draws["lead"].tolist()


@pytest.mark.slow
def test_the_evidence_of_a_sparse_simplex():
    model, counts = SHARES | {"variables": {"p": "dirichlet(0.05, size=6)"}}, [5, 0, 0, 4, 0, 1]
    result = run_job(job(model, "partition_function", {"y": counts}, stop={"abs_error": 0.02}))
    assert_close(result, {"log_z": stats.dirichlet_multinomial.logpmf(counts, [0.05] * 6, 10)})


@pytest.mark.slow
def test_the_evidence_of_a_simplex_by_tempering():
    result = run_job(job(SHARES, "partition_function", method="smc", stop={"abs_error": 0.02}))
    assert_close(result, {"log_z": stats.dirichlet_multinomial.logpmf(COUNTS, [1, 2, 1], 10)})


def test_a_correlation_matrix_has_an_exact_diagonal_that_is_not_the_primary():
    y = [[0.9, 1.1], [-1.2, -0.7], [0.3, -0.4], [1.5, 0.8]]
    model = {"variables": {"r": "lkj(2, 2)"}, "observe": {"y": "mvnormal(0, r)"}}
    result = run_job(job(model, data={"y": y}, stop={"abs_error": 0.004}))
    grid = np.linspace(-0.995, 0.995, 200)
    weights = [(1 - r * r) * stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).pdf(y).prod() for r in grid]
    assert_close(result, {"r[0, 1]": np.average(grid, weights=weights), "r[1, 1]": 1})
    assert (result.primary, result.estimates["r[0, 0]"].std_error) == ("r[0, 1]", 0)


def test_evidence_under_a_flat_ordered_prior_is_right_and_carries_a_note():
    model = {"variables": {"m": "ordered(interval(-inf, inf, size=2))"}, "observe": {"y": "normal(m, 1)"}}
    result = run_job(job(model, "partition_function", {"y": [1000, 999]}, stop={"abs_error": 0.005}))
    assert_close(result, {"log_z": stats.norm.logcdf(-1 / np.sqrt(2))})
    assert warning_codes(result) == ["improper_prior"]
    for prior, kind in (("interval(0, 9)", "partition_function"), ("interval(0, inf)", "posterior")):
        spec = job({"variables": {"m": prior}, "observe": {"y": "poisson(m)"}}, kind)
        assert not parse_job(spec).problem(Limits()).notes


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"generated": {"p": "1"}}, "already a variable"),
        ({"generated": {"y": "poisson(1)"}}, "already used in data"),
        ({"generated": {"u": "interval(0, 1)"}}, "use uniform"),
        ({"expectations": {"p": "2 * p"}}, r"has the name 'p\[0\]'"),
        ({"expectations": {"many": "p[0] * range(5000)"}}, "5,000 estimates"),
        ({"observe": {"y * p": "normal(0, 1)"}}, "only data"),
    ],
)
def test_mistakes_are_named(fields, cause):
    with pytest.raises(SpecError, match=cause):
        parse_job(job(SHARES | fields)).problem(Limits())


def test_the_sketches_of_many_weighted_rows_do_not_disturb_each_other():
    rng = np.random.default_rng(0)
    centres = np.arange(300.0)[:, None] ** 3 * (-1) ** np.arange(300)[:, None]
    z = rng.standard_normal((2, 1500))
    first, second = (Marginals.of(centres + each, Weights(each / 2)) for each in z)
    offsets = first.merge(second).quantiles - centres
    assert np.ptp(offsets, axis=0).max() < 1e-6
    median = first.merge(second).summary(list(map(str, range(300))))["0"]["quantiles"]["0.5"]
    assert median == pytest.approx(0.5, abs=0.1)


def test_a_matrix_integrand_gives_an_estimate_for_each_element():
    integrand = {"a": "transpose(r)", "b": "r[0]^2", "c": "cholesky(r)"}
    result = run_job(
        {"kind": "integral", "variables": {"r": "lkj(3, 2)"}, "integrand": integrand, "stop": {"abs_error": 0.003}}
    )
    assert result.primary == "a[0, 1]"
    assert_close(result, {"a[0, 1]": 0, "a[2, 2]": 1, "b[2]": 1 / 6, "c[0, 2]": 0})


def test_an_element_that_is_written_as_zero_is_exact_under_any_weights():
    spec = {"kind": "integral", "variables": {"x": "interval(0, inf)"}, "integrand": "[0, exp(-x)]"}
    result = run_job(spec | {"stop": {"rel_error": 0.01}})
    assert result.primary == "integral[1]"
    assert_close(result, {"integral[0]": 0, "integral[1]": 1})
