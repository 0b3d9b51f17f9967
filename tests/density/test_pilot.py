"""The pilot on shapes that once misled it: thin ridges, and peaks narrower than rounding shows."""

import math

import numpy as np
import pytest

from tests.density.test_evidence import job
from tests.support import assert_close, fold_job, run_job
from workers.inference.mixture import Mixture
from workers.kinds import parse_job
from workers.limits import Limits
from workers.methods.density.peaks import missed_peaks

STRENGTHS = np.geomspace(0.3, 100, 12)
RIDGE = {"a": (np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0] * STRENGTHS).T.tolist()}
NEAR, FAR = "sum((a @ (x - 30))^2)", "sum((a @ (x + 30))^2)"


def surface(variables, log_density):
    spec = parse_job(job({"variables": variables, "log_density": log_density}, "auto", data=RIDGE))
    return spec.problem(Limits()).model.surfaces[0]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_both_of_two_thin_ridges_in_a_box_are_found(seed):
    model = {"variables": {"x": "uniform(-100, 100, size=12)"}, "log_density": f"-where(sum(x) > 0, {NEAR}, {FAR}) / 2"}
    result = run_job(job(model, "auto", data=RIDGE, stop={"abs_error": 0.02}), seed)
    assert_close(result, {"log_z": math.log(2 * (2 * math.pi) ** 6 / 200**12) - np.log(STRENGTHS).sum()})


def test_a_climb_follows_a_slanting_ridge_to_its_top():
    ridge = surface({"x": "interval(-inf, inf, size=12)"}, f"-{NEAR} / 2")
    with np.errstate(all="ignore"):
        (peak,) = missed_peaks(ridge, np.zeros((12, 1)), Mixture.standard(12), log_z=-10).components
    assert peak.centre == pytest.approx(30, abs=0.1)
    assert peak.log_volume == pytest.approx(-np.log(STRENGTHS).sum(), abs=0.01)


@pytest.mark.parametrize(
    ("log_density", "count"),
    [(f"-min({NEAR}, {FAR}) / 2", 2), (f"1 - 0.5 * min({NEAR}, {FAR})", 2), (f"-max({NEAR}, {FAR}) / 2", 0)],
)
def test_the_least_of_two_forms_is_a_mixture(log_density, count):
    assert len(surface({"x": "normal(0, 1, size=12)"}, log_density).branches()) == count


def test_moves_are_fitted_to_a_peak_too_narrow_to_change_the_prior():
    model = {"variables": {"x": "normal(0, 1)"}, "log_density": "-(x / 1e-10)^2"}
    fold, _ = fold_job(job(model, "smc", stop={"samples": 1}))
    assert max(fold.state.phase.survey.sweeps_needed) < 5
