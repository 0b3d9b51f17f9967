from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import poisson

from tests.sequential.kalman import SERIES, autoregression, exact_autoregression, kalman
from tests.support import assert_close, fold_job, run_job
from workers.inference.smc import run_smc
from workers.kinds import parse_job
from workers.limits import Limits
from workers.targets import state_space

METHODS = [
    "sis",
    "auto",
    *({"name": "smc", "ess_threshold": threshold} for threshold in (0, 0.5, 1)),
    *({"name": "smc", "ess_threshold": 1, "resampling": scheme} for scheme in ("stratified", "multinomial")),
]


def errors_off(series, name, exact):
    return (np.array(series[name]) - exact) / np.array(series[f"{name}_std_error"])


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_likelihood_and_means_match_the_kalman_filter(method):
    logs, means = exact_autoregression()
    fold, result = fold_job(autoregression(method=method))
    assert_close(result, {"log_z": logs[-1], "z": np.exp(logs[-1])})
    assert result.method == ("sis" if method == "sis" else "smc")
    series, draws = fold.tables()["series"], fold.tables()["draws"]
    assert series["t"] == list(range(len(SERIES)))
    assert np.abs([errors_off(series, "x", means), errors_off(series, "log_z", logs)]).max() < 4.5
    weights = np.exp(draws["log_weight"])
    ess = weights.sum() ** 2 / (weights @ weights)
    assert abs(np.average(draws["x"], weights=weights) - means[-1]) < 4 / np.sqrt(ess)


@pytest.mark.parametrize("method", ["sis", "smc", "auto"])
def test_filtered_means_have_error_bars_of_the_right_size(method):
    _, means = exact_autoregression()
    job = autoregression(method=method, stop={"samples": 8000})
    scores = [errors_off(fold_job(job, seed, False)[0].tables()["series"], "x", means) for seed in range(10)]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_both_estimates_of_z_agree_without_resampling():
    model = parse_job(autoregression()).problem(Limits()).model
    history = [weights for _, weights in run_smc(model, 500, np.random.default_rng(1), ess_threshold=0)]
    product = np.exp(history[0].logs).mean()
    for before, after in pairwise(history):
        product *= before.normalised @ np.exp(after.logs - before.logs)
    assert product == pytest.approx(np.exp(history[-1].logs).mean(), rel=1e-12)


def test_weights_degenerate_without_resampling_only():
    def last_fraction(method):
        fold, _ = fold_job(autoregression(SERIES * 4, method=method, stop={"samples": 20_000}))
        return fold.tables()["series"]["ess_fraction"][-1]

    assert last_fraction("sis") < 0.01 < 0.2 < last_fraction("smc")


def test_quasi_random_points_beat_random_ones():
    errors = [
        run_job(autoregression(method=method, stop={"samples": 40_000})).estimates["log_z"].std_error
        for method in ("auto", "smc")
    ]
    assert errors[0] < errors[1] / 5


@pytest.mark.parametrize("method", ["smc", "auto"])
def test_a_proposal_gives_way_where_its_data_is_missing(method):
    series = [None, 1.1, None, 1.9, 2.3]
    proposal = {"x": "normal((0.7 * prev(x) + y[t]) / 2, 0.75)"}
    result = run_job(autoregression(series, proposal=proposal, method=method))
    assert_close(result, {"log_z": exact_autoregression(series)[0][-1]})


def test_vector_state_with_a_covariate_and_partly_missing_rows():
    move, noise = [[1, 0.5], [0, 0.8]], [[1, 0.3], [0.3, 1]]
    series, push = [[0.2, -0.4], [1.5, None], [None, None], [0.3, 1.0]], [0, 1, -2, 0.5]
    job = autoregression(
        initial={"x": "normal(0, 1, size=2)"},
        transition={"x": "normal(A @ prev(x) + [u[t], 0], 0.5)"},
        observe={"y": "mvnormal(x, R)"},
        data={"y": series, "A": move, "R": noise, "u": push},
    )
    logs, means = kalman(series, move, np.eye(2) / 4, noise, np.eye(2), np.outer(push, [1, 0]))
    fold, result = fold_job(job)
    assert_close(result, {"log_z": logs[-1]})
    assert np.abs(errors_off(fold.tables()["series"], "x[1]", means[:, 1])).max() < 4.5


def test_discrete_state_matches_the_forward_algorithm():
    moves, rates, counts = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([1, 5]), [0, 2, 6, 4, 1]
    forward = poisson.pmf(counts[0], rates) / 2
    for count in counts[1:]:
        forward = forward @ moves * poisson.pmf(count, rates)
    job = autoregression(
        initial={"s": "choice([0, 1])"},
        transition={"s": "choice([0, 1], P[prev(s)])"},
        observe={"y": "poisson(rates[s])"},
        data={"y": counts, "P": moves.tolist(), "rates": rates.tolist()},
    )
    assert_close(run_job(job), {"log_z": np.log(forward.sum())})


def test_a_name_that_the_transition_leaves_out_keeps_its_value():
    series = [None, *SERIES]
    job = autoregression(series, initial={"m": "normal(0, 1)"}, transition={"x": "normal(m, 1)"})
    assert_close(run_job(job), {"log_z": kalman(series, 1, 0, 2, 1)[0][-1]})


@pytest.mark.parametrize("method", ["sis", "smc"])
def test_a_long_series_is_thinned_and_keeps_its_last_step(method, monkeypatch):
    monkeypatch.setattr(state_space, "SERIES_NUMBERS", 6)
    series = fold_job(autoregression(method=method))[0].tables()["series"]
    assert series["t"] == [1, 3, 5]
    assert np.abs(errors_off(series, "x", exact_autoregression()[1][1::2])).max() < 4.5


def test_populations_that_die_count_as_zero():
    # The window is a twentieth of the range, so a population of 16 often has no particle in it.
    job = autoregression(
        [0.5, 0.5],
        initial={"x": "uniform(0, 1)"},
        transition={"x": "uniform(0, 1)"},
        observe={"y": "uniform(x - 0.025, x + 0.025)"},
        method={"name": "smc", "quasi_random": True, "particles": 16},
        stop={"samples": 8000},
    )
    estimate = run_job(job).estimates["z"]
    assert abs(estimate.value - 1) < 4 * estimate.std_error < 0.3
