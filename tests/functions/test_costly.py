"""The sampler that spares evaluations, against exact answers."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from tests.functions.support import PLANE, PLANE_PROBABILITY, fold_with, run_with
from tests.support import assert_close, extend_job, warning_codes
from workers.errors import SpecError

STOP = {"rel_error": 0.05, "evaluations": 20_000}
NORMALS = {"x": "normal(0, 1, size=3)"}


def event(condition, variables=NORMALS, **fields):
    return {"kind": "rare_event", "variables": variables, "event": condition, "stop": STOP, **fields}


def integral(integrand, **fields):
    return {"kind": "integral", "variables": NORMALS, "integrand": integrand, "stop": STOP, **fields}


@pytest.mark.parametrize(
    ("job", "exact"),
    [
        ({**PLANE, "stop": STOP}, PLANE_PROBABILITY),
        (event("four_branch(x[0], x[1]) < 0"), 0.002222795),
        # The first margin is far the larger, and so hides the second from any search that follows the least.
        (event("same(min(1000 * (3.7 - x[0]), 3.7 - x[1])) < 0"), 1 - norm.cdf(3.7) ** 2),
        (event("same(x[0]) > 4 or same(x[1]) < -4"), 1 - norm.cdf(4) ** 2),
        (event("same(x[0] > 3) == 1"), norm.sf(3)),
        (event("same(x[0]) > 0.2"), norm.sf(0.2)),
        (event("same(x[0]) > 4", proposal={"x": "normal([4, 0, 0], 1)"}), norm.sf(4)),
    ],
)
def test_events(job, exact):
    result = run_with(job)
    assert_close(result, {"probability": exact})
    assert (result.stop_reason, result.evaluations < 12_000) == ("rel_error", True)


@pytest.mark.parametrize(
    ("job", "exact"),
    [
        (integral("same(10 + x[0])"), 10),
        (integral("same(exp(sum(x)))"), math.exp(1.5)),
        (integral("same(x[0] + 0.5)", method="plain"), 0.5),
        (integral("same(x[0])", log_density="same(x[0])"), 1),
    ],
)
def test_integrals(job, exact):
    assert_close(run_with(job), {"integral": exact})


def test_evidence_and_posterior_of_a_line():
    ts, y = np.array([0.0, 1, 2]), np.array([0.4, 1.1, 1.5])
    design = np.column_stack([np.ones(3), ts])
    covariance = design @ design.T + 0.01**2 * np.eye(3)
    model = {
        "type": "density",
        "variables": {"b": "normal(0, 1, size=2)"},
        "observe": {"y": "normal(line(b, ts), 0.01)"},
    }
    job = {"model": model, "data": {"ts": ts.tolist(), "y": y.tolist()}, "stop": {"evaluations": 3000}}
    means = design.T @ np.linalg.solve(covariance, y)
    assert_close(run_with({"kind": "posterior", **job}), {"b[0]": means[0], "b[1]": means[1]})
    evidence = run_with({"kind": "partition_function", **job})
    assert_close(evidence, {"log_z": multivariate_normal.logpdf(y, cov=covariance)})
    assert evidence.estimates["log_z"].std_error < 0.03


@pytest.mark.slow
def test_an_optimum_takes_a_few_thousand_evaluations():
    variables, valley = {"x": "interval(-2, 2, size=2)"}, "same(1 + (1 - x[0])^2 + 10 * (x[1] - x[0]^2)^2)"
    result = run_with({"kind": "optimize", "variables": variables, "minimize": valley, "stop": STOP})
    assert (result.method, result.diagnostics.reliable, result.evaluations < 8000) == ("multistart", True, True)
    assert result.best["x"] == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("fields", [{"pointwise": True}, {"generated": {"g": "same(x[0])"}}])
def test_what_the_service_computes_cannot_call_a_function(fields):
    model = {"type": "density", "variables": NORMALS, "observe": {"y": "normal(same(x[0]), 1)"}, **fields}
    with pytest.raises(SpecError, match="would call same"):
        run_with({"kind": "posterior", "model": model, "data": {"y": 1}})


def test_both_modes_of_a_hidden_density_count():
    log_density = "same(log(prod(pdf(1, normal(x, 0.1))) + 0.3 * prod(pdf(-1, normal(x, 0.1)))))"
    model = {"type": "density", "variables": NORMALS, "log_density": log_density}
    result = run_with({"kind": "partition_function", "model": model, "stop": STOP})
    assert_close(result, {"log_z": math.log(1.3) + 3 * norm.logpdf(1, 0, math.sqrt(1.01))})


@pytest.mark.parametrize(
    "job",
    [
        event("abs(same(x[0])) > 4", proposal={"x": "normal([4, 0, 0], 1)"}),
        integral("same(x[0]^2)", proposal={"x": "uniform(-1, 1)"}),
        event("same(x[0]^2) < -1"),
    ],
)
def test_what_cannot_be_right_is_flagged(job):
    assert not run_with({**job, "stop": {"evaluations": 3000}}).diagnostics.reliable


@pytest.mark.parametrize("limit", [10, 100, 300])
def test_a_budget_that_is_too_small_says_so(limit):
    result = run_with({**PLANE, "stop": {"evaluations": limit}})
    assert not result.diagnostics.reliable
    assert "out_of_evaluations" in warning_codes(result)
    assert result.evaluations <= limit


@pytest.mark.slow
def test_an_extended_job_keeps_a_sound_pilot_and_replaces_a_starved_one():
    fold, starved = fold_with({**PLANE, "stop": {"evaluations": 300}})
    sound = extend_job(fold, {"evaluations": 6000})
    longer = extend_job(fold, {"evaluations": 8000})
    assert_close(longer, {"probability": PLANE_PROBABILITY})
    assert (starved.samples, sound.evaluations, longer.evaluations) == (0, 6000, 8000)
    assert longer.samples == sound.samples + 2000
