"""Answers that do not exist are flagged, and a NaN where the prior has no mass fails no job."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from tests.inference.test_respelling import LINE, density, integral
from tests.support import assert_close, run_job, warning_codes
from workers.errors import SamplingError

SHORT = {"samples": 10_000}
Y = [2.8, 14.1, -6.3, 7.7, 19.2, -1.4, 9.9, 25.0]


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_only_the_mean_that_does_not_exist_is_flagged(method):
    variables = {"m": "student_t(5, 0, 1)", "s": "half_cauchy(5)"}
    result = run_job({**density("posterior", variables, stop=SHORT, expectations={"l": "log(s)"}), "method": method})
    assert warning_codes(result)[0] == "divergent"
    assert {name: estimate.reliable for name, estimate in result.estimates.items()} == {
        "m": True,
        "s": False,
        "l": True,
    }


@pytest.mark.parametrize("copies", [1, 10], ids=["weak data", "strong data"])
@pytest.mark.parametrize("kind", ["partition_function", "integral"])
def test_an_improper_prior_on_a_scale_is_flagged(kind, copies):
    variables, data = {"tau": "interval(0, inf)", "mu": LINE}, {"y": Y * copies}
    text = "sum(logpdf(y, normal(mu, sqrt(tau^2 + 16)))) - log(tau)"
    job = density(kind, variables, data, SHORT, log_density=text)
    result = run_job(integral("mu", variables, data=data, log_density=text, stop=SHORT) if kind == "integral" else job)
    assert warning_codes(result)[0] == "divergent"
    assert not any(estimate.reliable for estimate in result.estimates.values())


@pytest.mark.parametrize(
    ("quantity", "centre", "exists"),
    [("(a - 9) / b", 4.5, False), ("1 / (b - a / 9)^2", 6, False), ("a / b", 9, True), ("a / (0.01 + b^2)", 4.5, True)],
)
@pytest.mark.parametrize("kind", ["posterior", "integral"])
def test_a_ratio_has_no_mean_if_its_divisor_can_be_zero(kind, quantity, centre, exists):
    variables = {"a": "normal(10, 1)", "b": f"normal({centre}, 1)", "c": "normal(0, 1, size=10)"}
    job = density(kind, variables, stop=SHORT, expectations={"integral": quantity})
    result = run_job(integral(quantity, variables, stop=SHORT) if kind == "integral" else job)
    assert ("divergent" not in warning_codes(result)) == exists
    assert exists or not result.estimates["integral"].reliable


def test_a_heavy_prior_tail_that_the_data_tame_is_not_flagged():
    job = density("posterior", {"s": "half_cauchy(5)"}, {"y": Y}, observe={"y": "normal(0, s)"})
    grid = np.linspace(1, 400, 40_000)
    weights = np.exp(stats.halfcauchy.logpdf(grid, 0, 5) + stats.norm.logpdf(Y, 0, grid[:, None]).sum(axis=1))
    assert_close(run_job(job), {"s": np.average(grid, weights=weights)})


@pytest.mark.parametrize("method", ["auto", "smc", "ais"])
def test_a_nan_far_from_the_prior_fails_no_evidence(method):
    job = density("partition_function", {"k": "normal(1, 0.05)"}, {"y": 1.05}, observe={"y": "normal(sqrt(k), 0.1)"})
    exact = integrate.quad(lambda k: stats.norm.pdf(k, 1, 0.05) * stats.norm.pdf(1.05, math.sqrt(k), 0.1), 0.5, 1.5)[0]
    assert_close(run_job({**job, "method": method}), {"log_z": math.log(exact)})


@pytest.mark.parametrize("family", ["axes", "mixture"])
def test_a_nan_far_from_the_prior_fails_no_integral(family):
    variables = {"k": "normal(1, 0.12)", "x": "normal(0, sqrt(k))"}
    job = integral("log(k) + x^2", variables, method={"name": "adaptive", "map": family}, stop={"samples": 1 << 18})
    exact = integrate.quad(lambda k: stats.norm.pdf(k, 1, 0.12) * (math.log(k) + k), 0.01, 2)[0]
    assert_close(run_job(job), {"integral": exact})


def test_a_nan_where_a_flat_measure_has_the_mass_fails_the_job():
    with pytest.raises(SamplingError, match="is not a number"):
        run_job(density("partition_function", {"x": LINE}, log_density="-(x - 1e5)^2 + 0 * sqrt(1e5 - x)"))
