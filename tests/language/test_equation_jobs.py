"""Differential equations in every kind of job, and what is said when the solver errs or gives up."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from tests.support import assert_close, run_job, warning_codes

DECAY = {"z": {"initial": 1, "derivative": "-k * z", "times": "[1, 2]"}}
BLOW_UP = {"z": {"initial": 1, "derivative": "k * z^2", "times": 1}}
"""z = 1 / (1 − k), for k below 1."""
UNIFORM = {"k": "uniform(0, 1)"}


def test_an_integral_holds_the_solvers_error_in_its_error_bar():
    job = {"kind": "integral", "variables": UNIFORM, "define": DECAY, "integrand": "z[1]"}
    assert_close(run_job(job | {"stop": {"rel_error": 1e-5}}), {"integral": (1 - math.exp(-2)) / 2})


def test_a_coarse_solver_is_reported():
    swing = {"initial": [1, 0], "derivative": ["z[1]", "-(1 + k / 100) * z[0]"], "times": 100, "tolerance": 1e-3}
    job = {"kind": "integral", "variables": UNIFORM, "define": {"z": swing}, "integrand": "z[0]"}
    result = run_job(job | {"stop": {"samples": 5000}})
    assert not result.diagnostics.reliable
    assert warning_codes(result) == ["solver_error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "integrand"),
    [
        ({"initial": 1, "derivative": "-(60 + k) * z", "times": 1}, "log(z)"),
        ({"initial": 1, "derivative": "pdf(t, normal(32 + k, 0.02))", "times": 100}, "z + k"),
    ],
)
def test_what_the_solver_cannot_see_is_reported(fields, integrand):
    job = {"kind": "integral", "variables": UNIFORM, "define": {"z": fields}, "integrand": integrand}
    result = run_job(job | {"method": "plain", "stop": {"samples": 1000}})
    assert not result.diagnostics.reliable
    assert "solver_error" in warning_codes(result)


def test_failures_have_weight_zero_and_are_counted():
    job = {"kind": "integral", "variables": {"k": "uniform(-8, 2)"}, "define": BLOW_UP, "integrand": "1 / z"}
    result = run_job(job | {"method": "plain", "stop": {"samples": 2000}})
    estimate = result.estimates["integral"]
    assert abs(estimate.value - 9**2 / 20) < 4 * estimate.std_error
    assert result.diagnostics.solver_failures == pytest.approx(result.samples / 10, rel=0.25)
    assert not result.diagnostics.reliable
    assert warning_codes(result) == ["solver_gave_up", "solver_failures"]


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "matters"), [(0.05, False), (1, True)])
def test_failures_matter_to_a_posterior_only_near_its_mass(sd, matters):
    model = {"type": "density", "variables": {"k": "normal(0, 1)"}, "observe": {"y": f"normal(1 / z, {sd})"}}
    job = {"kind": "posterior", "model": model, "define": BLOW_UP, "data": {"y": 0.8}}
    result = run_job(job | {"stop": {"samples": 20_000}})
    assert "solver_failures" in warning_codes(result)
    assert ("solver_gave_up" in warning_codes(result)) == matters
    if not matters:
        assert_close(result, {"k": 0.2 / (1 + sd**2)})


def evidence():
    return math.log(integrate.quad(lambda k: stats.norm.pdf([0.5, 0.3], np.exp([-k, -2 * k]), 0.1).prod(), 0, 1)[0])


STEP = {"z": {"initial": "prev(x)", "derivative": "-k * z", "times": 1}}
CHAIN = {"initial": {"x": 1, **UNIFORM}, "transition": {"x": "z"}, "define": STEP}
OBSERVED = {"data": {"y": [0.5, 0.3]}, "define": DECAY}
DENSITY = {"type": "density", "variables": UNIFORM, "observe": {"y": "normal(z, 0.1)"}}
KINDS = {
    "partition_function": ({"model": DENSITY, **OBSERVED}, "log_z", evidence),
    "rare_event": (
        {"variables": {"k": "normal(0, 1)"}, "define": DECAY, "event": "z[1] > exp(8)"},
        "probability",
        lambda: stats.norm.sf(4),
    ),
    "process": ({**CHAIN, "steps": 2, "value": "x"}, "value", lambda: (1 - math.exp(-2)) / 2),
    "filter": ({**CHAIN, "data": {"y": [None, 0.5, 0.3]}, "observe": {"y": "normal(x, 0.1)"}}, "log_z", evidence),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(kind):
    fields, name, exact = KINDS[kind]
    assert_close(run_job({"kind": kind, **fields, "stop": {"rel_error": 0.01}}), {name: exact()})


@pytest.mark.slow
def test_optima():
    job = {"kind": "optimize", "variables": {"k": "interval(0, 3)"}}
    result = run_job(job | {"minimize": "(z[0] - 0.5)^2", "define": DECAY})
    assert result.diagnostics.reliable
    assert result.estimates["optimum"].value == pytest.approx(0, abs=1e-12)
    assert "solver_gave_up" in warning_codes(
        run_job(job | {"minimize": "1 / z", "define": BLOW_UP, "stop": {"samples": 1}})
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["process", "filter", "rare_event"])
def test_failures_in_other_kinds_make_the_job_unreliable(kind):
    fields = KINDS[kind][0] | {"define": {"z": BLOW_UP["z"] | {"derivative": "1.1 * k * z^2"}}}
    fields |= {"event": "z < 0.25"} if kind == "rare_event" else {}
    result = run_job({"kind": kind, **fields, "stop": {"samples": 2000}})
    assert not result.diagnostics.reliable
    assert "solver_gave_up" in warning_codes(result)
