"""Samples that all agree are no proof that the quantity cannot vary."""

import math

import numpy as np
import pytest
from scipy import stats

from tests.support import assert_close, run_job
from workers.stats.mean import Mean

NORMAL = {"x": "normal(0, 1)"}
STOP = {"samples": 20_000}


@pytest.mark.parametrize("method", ["importance", "ais", "smc"])
def test_equal_weights_leave_room_for_what_was_not_met(method):
    model = {"type": "density", "variables": NORMAL, "log_density": "where(x < 5, 0.3, -inf)"}
    result = run_job({"kind": "partition_function", "model": model, "method": method, "stop": STOP})
    assert_close(result, {"log_z": 0.3 + stats.norm.logcdf(5), "z": math.exp(0.3) * stats.norm.cdf(5)})


def test_a_constant_density_is_exact():
    model = {"type": "density", "variables": NORMAL, "log_density": "0.3"}
    result = run_job({"kind": "partition_function", "model": model, "method": "importance", "stop": STOP})
    assert result.estimates["log_z"].std_error < 1e-15


@pytest.mark.parametrize("method", ["auto", "smc", "dwis"])
def test_a_posterior_that_is_nearly_certain(method):
    model = {"type": "density", "variables": {"k": "bernoulli(0.5)", **NORMAL}, "log_density": "16 * k"}
    result = run_job({"kind": "posterior", "model": model, "method": method, "stop": STOP})
    assert_close(result, {"k": 1 / (1 + math.exp(-16))})


def test_a_weighted_mean_of_equal_heights():
    job = {"kind": "integral", "variables": NORMAL, "log_density": "-x^2", "integrand": "0.1 * (x < 5)"}
    result = run_job({**job, "method": "plain", "stop": {"samples": 500}})
    assert result.estimates["integral"].std_error == pytest.approx(0.1 / 500)


def test_a_large_offset_is_no_tie():
    model = {"type": "density", "variables": NORMAL, "expectations": {"far": "1e12 + x"}}
    result = run_job({"kind": "partition_function", "model": model, "method": "importance", "stop": STOP})
    assert result.estimates["far"].std_error == pytest.approx(20_000**-0.5, rel=0.05)


def test_the_rounding_of_a_long_sum_is_no_spread():
    values, logs = np.full((1, 3_000_000), 0.1), np.zeros(3_000_000)
    assert Mean.of(values, logs).tied.all()
    values[0, 0] = 0.1000001
    assert not Mean.of(values, logs).tied.any()
