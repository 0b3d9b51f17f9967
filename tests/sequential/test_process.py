import math

import numpy as np
import pytest
from scipy.stats import norm

from tests.support import assert_close, fold_job, run_job, warning_codes
from workers.errors import SamplingError, SpecError
from workers.kinds import parse_job
from workers.limits import Limits
from workers.methods.paths.proposal import Horizon, PathProposal
from workers.targets.stopped_process import Paths


def walk(value, step="normal(0, 1)", proposal=None, **fields):
    return {
        "kind": "process",
        "initial": {"s": 0},
        "transition": {"y": step, "s": "prev(s) + y"},
        "proposal": proposal and {"y": proposal},
        "value": value,
        "method": "sis",
        "stop": {"rel_error": 0.02, "samples": 200_000},
        **fields,
    }


RUIN = {"kind": "process", "initial": {"s": 0}, "until": "s > 30", "value": 1, "stop": {"rel_error": 0.01}}
RUIN |= {"transition": {"claim": "exponential(1)", "income": "exponential(0.5)", "s": "prev(s) + claim - income"}}
RUIN |= {"proposal": {"claim": "exponential(0.5)", "income": "exponential(1)"}}


@pytest.mark.parametrize(
    ("job", "exact"),
    [
        (walk("s^2", steps=7), 7),
        (walk("s > 55", proposal="normal(2.2, 1)", steps=25), norm.sf(11)),
        (walk("-s * prev(s)", proposal="normal(0.2, 1.1)", steps=4), -3),
        (walk("t", "choice([-1, 1])", until="abs(s) >= 6"), 36),
        (walk("s == 12", "bernoulli(0.1)", "bernoulli(1)", steps=12), 1e-12),
        (walk("s", "uniform(0, 1)", "normal(0.5, 0.4)", steps=3), 1.5),
        (walk("sum(s^2)", "normal(0, k, size=3)", initial={"s": "[0, 0, 0]", "k": "uniform(0, 1)"}, steps=5), 5),
        (RUIN, 0.5 * math.exp(-15)),
    ],
    ids=["plain", "far", "signed", "exit time", "forced", "overshooting proposal", "vector", "ruin"],
)
def test_known_values(job, exact):
    result = run_job(job)
    assert_close(result, {"value": exact})
    assert (result.stop_reason, warning_codes(result)) == ("rel_error", [])


def test_paths_that_never_stop_are_cut_with_a_warning():
    result = run_job(walk("s^2", until="s > 1e9", steps=20))
    assert_close(result, {"value": 20})
    assert warning_codes(result) == ["step_limit"]
    assert (result.diagnostics.unstopped_share, result.diagnostics.mean_steps) == (1, 20)


def test_stopping_at_the_last_step_is_no_cause_for_a_warning():
    assert warning_codes(run_job(walk("s^2", until="t == 5", steps=5))) == []


def test_ended_paths_leave_the_arrays():
    model = parse_job(walk("t", "bernoulli(0.5)", until="s == 1")).problem(Limits()).model
    simulator, rng = PathProposal(Horizon(10_000, 2, 20)).simulator(model), np.random.default_rng(1)
    paths, widths = Paths(simulator, simulator.start(1000, rng, {}, strict=True), 10_000), []
    while len(paths):
        widths.append(len(paths))
        paths.advance(1, rng)
    assert sum(widths) == pytest.approx(2000, abs=4 * math.sqrt(2000))


def test_samples_are_exact_and_draws_are_weighted():
    fold, result = fold_job(walk("s", proposal="normal(1, 1)", steps=1, stop={"samples": 12_345}))
    draws = fold.tables()["draws"]
    assert result.samples == 12_345
    assert np.allclose(draws["log_weight"], 0.5 - np.array(draws["value"]))


@pytest.mark.parametrize(
    ("job", "code"),
    [
        (walk("abs(s) > 15", proposal="normal(1.5, 1)", steps=10), "missed_mass"),
        (walk("s^2", proposal="uniform(-2, 2)", steps=5), "proposal_support"),
        (walk("s^2", proposal="normal(0.5, 1)", steps=60), "missed_mass"),
        (walk("exp(s)", steps=20), "heavy_tail"),
        (walk("s > 50", steps=5), "no_hits"),
    ],
)
def test_bad_changes_of_measure_are_flagged(job, code):
    result = run_job({**job, "stop": {"rel_error": 0.02, "samples": 30_000}})
    assert not result.diagnostics.reliable
    assert code in warning_codes(result)


def test_a_process_must_end():
    with pytest.raises(SpecError, match="`steps`, `until` or both"):
        run_job(walk("s"))


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("job", "message"),
    [
        (walk("log(s)", steps=3), r"/value: 'log\(s\)' is not a number at s = -"),
        (walk("s", until="sqrt(s + 3) > 9"), r"/until: .* is not a number at s = -"),
        (walk("s", "normal(0, 2 + prev(s))", steps=9), r"/transition/y: .* has an invalid parameter at prev\(s\) = -"),
        (walk("s", "normal(u[t], 1)", steps=4, data={"u": [0, 1, 2]}), r"/transition/y: .* t = 3"),
    ],
)
def test_an_undefined_value_fails_the_job_and_names_its_step(job, message, backend):
    with pytest.raises(SamplingError, match=message):
        run_job({**job, "method": {"name": "sis", "backend": backend}})


def test_an_overflow_on_the_way_is_mended():
    job = walk("exp(s) / (1 + exp(s)) + t", "normal(1000, 1)", until="exp(s) * exp(-s) > 0.5 and t + y > 1003", steps=9)
    assert 2 < run_job(job).estimates["value"].value < 9


def test_the_numpy_back_end_gives_the_same_answer():
    job = walk("t", "choice([-1, 1])", until="abs(s) >= 4", method={"name": "sis", "backend": "numpy"})
    assert_close(run_job(job), {"value": 16})
