"""Posteriors for ArviZ, and Bayes factors, against the exact answers of normal models."""

import warnings

import arviz as az
import numpy as np
import pytest
from scipy import stats

from reweigh import Job, ReweighError
from reweigh.posterior import resample

Y = np.random.default_rng(1).normal(3, 1, 30)
PRECISION = len(Y) + 1 / 100
MEAN, SD = Y.sum() / PRECISION, PRECISION**-0.5


def normal_mean(kind, prior_sd=10, **more):
    model = {"type": "density", "variables": {"mu": f"normal(0, {prior_sd})"}, "observe": {"y": "normal(mu, 1)"}}
    return {"kind": kind, "model": model, "data": {"y": Y}, "seed": prior_sd, "stop": {"abs_error": 0.005}, **more}


@pytest.mark.parametrize(
    "spec",
    [
        normal_mean("posterior"),
        normal_mean("posterior", method="smc"),
        # Draws from the prior: their own sd is 11 times the posterior's.
        normal_mean("partition_function", 2, method="importance", data={"y": Y - 3}, stop={"samples": 50_000}),
    ],
)
def test_the_summary_is_of_the_weighted_draws(client, spec):
    precision = len(Y) + spec["seed"] ** -2
    data = client.submit(spec).to_arviz(log_likelihood=False)
    summary = az.summary(data, round_to="none").loc["mu"]
    assert abs(summary["mean"] - spec["data"]["y"].sum() / precision) < 4 * summary["mcse_mean"] < precision**-0.5 / 2
    assert abs(summary["sd"] - precision**-0.5) < 4 * summary["mcse_sd"]


def test_vectors_and_matrices_keep_their_shapes(client):
    variables = {"theta": "normal(centre, 0.01)", "grid": "normal(table, 0.01)"}
    data = {"centre": np.arange(12), "table": np.arange(6).reshape(2, 3)}
    job = client.submit(
        kind="posterior", model={"type": "density", "variables": variables}, data=data, stop={"abs_error": 1e-3}
    )
    means = job.to_arviz(log_likelihood=False).posterior.mean(("chain", "draw"))
    assert means["theta"].values == pytest.approx(data["centre"], abs=0.01)
    assert means["grid"].values == pytest.approx(data["table"], abs=0.01)


def test_arviz_errors_hold_for_resampled_draws():
    rng, scores = np.random.default_rng(2), []
    for _ in range(150):
        x = rng.normal(1, 1.5, 1000)
        draws = x[resample(stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 1.5))]
        scores.append(draws.mean() / float(np.squeeze(az.mcse(draws))))
    assert 0.7 < np.std(scores) < 1.2
    assert resample(np.zeros(40)).ravel().tolist() == list(range(40))


def test_loo_uses_the_table_log_likelihood_and_its_absence_is_told(client):
    job = client.submit(normal_mean("posterior"))
    with pytest.warns(UserWarning, match="no table `log_likelihood`, so arviz.loo cannot be used"):
        job.to_arviz()
    spec = normal_mean("posterior")
    loo = az.loo(client.submit({**spec, "model": {**spec["model"], "pointwise": True}}).to_arviz())
    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / (PRECISION - 1), np.sqrt(1 + 1 / (PRECISION - 1))).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.2)


def test_draws_that_cannot_stand_for_the_posterior_are_not_exported_silently(client, monkeypatch):
    collapsed = client.submit(normal_mean("partition_function", 1000, method="importance", stop={"samples": 5000}))
    with pytest.raises(ReweighError, match="unevenly weighted"):
        collapsed.to_arviz()
    with pytest.raises(ReweighError, match="no posterior draws"):
        client.submit(kind="saw", steps=3, stop={"samples": 100}).to_arviz()
    job = client.submit(normal_mean("posterior"))
    with warnings.catch_warnings(action="error"):
        job.to_arviz(log_likelihood=False)
    monkeypatch.setattr(Job, "draws", lambda self: {"mu": np.linspace(MEAN, MEAN + SD, 400), "log_weight": [0] * 400})
    with pytest.warns(UserWarning, match="disagree with its quartiles"):
        job.to_arviz(log_likelihood=False)


def test_log_bayes_factor(client):
    narrow, wide = (client.run(normal_mean("partition_function", sd)) for sd in (2, 10))
    exact = np.subtract(*(stats.multivariate_normal.logpdf(Y, cov=np.eye(len(Y)) + sd**2) for sd in (2, 10)))
    factor = narrow.log_bayes_factor(wide)
    assert abs(factor.value - exact) < 4 * factor.std_error
    assert factor.std_error**2 == pytest.approx(narrow.std_error**2 + wide.std_error**2)
    assert np.diff(factor.interval)[0] / factor.std_error == pytest.approx(2 * 1.96, rel=0.1)
    assert factor.reliable

    poor = client.run(normal_mean("partition_function", 1000, method="importance", stop={"samples": 5000}))
    with pytest.warns(UserWarning, match="unreliable"):
        assert not narrow.log_bayes_factor(poor).reliable
    with pytest.raises(ValueError, match="partition_function"):
        narrow.log_bayes_factor(client.run(normal_mean("posterior")))
