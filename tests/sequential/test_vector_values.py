"""A process whose value is a vector, and structured distributions as its noise."""

import numpy as np
import pytest
from scipy import stats

from tests.support import assert_close, fold_job, run_job

WALK = {"kind": "process", "initial": {"s": 0}, "transition": {"s": "normal(prev(s), 1)"}, "steps": 4}


@pytest.mark.parametrize("method", ["sis", "adaptive", pytest.param("splitting", marks=pytest.mark.slow)])
def test_each_element_has_its_own_estimate(method):
    fold, result = fold_job(WALK | {"value": "[s^2, 0, s + t]", "method": method, "stop": {"rel_error": 0.01}})
    assert list(result.estimates) == ["value[0]", "value[1]", "value[2]"]
    assert_close(result, {"value[0]": 4, "value[1]": 0, "value[2]": 4})
    draws = fold.tables()["draws"]
    np.testing.assert_allclose((np.array(draws["value[2]"]) - 4) ** 2, draws["value[0]"], atol=1e-12)


def test_hidden_mass_in_another_element_is_flagged_until_that_element_steers():
    job = WALK | {"value": "[s^2, s + 1e12 * (s > 14)]"}
    result = run_job(job | {"stop": {"samples": 20_000}})
    assert [estimate.reliable for estimate in result.estimates.values()] == [True, False]
    result = run_job(job | {"stop": {"rel_error": 0.02, "on": "value[1]"}})
    assert_close(result, {"value[0]": 4, "value[1]": 1e12 * stats.norm.sf(7)})


def test_a_simplex_as_the_state():
    job = {"kind": "process", "initial": {"p": "[0.2, 0.3, 0.5]"}, "transition": {"p": "dirichlet(30 * prev(p))"}}
    result = run_job(job | {"steps": 2, "value": "p^2", "stop": {"rel_error": 0.01}})
    assert_close(result, {"value[1]": 0.3 - 0.21 * (30 / 31) ** 2})
