"""Coordinates that unwind a hierarchy, grouped sums, and the normal approximation."""

import numpy as np
import pytest
from scipy import stats

from workers.inference.approximation import fit_approximation
from workers.inference.mixture import Component
from workers.kinds import parse_job
from workers.limits import Limits
from workers.targets.hierarchy import Conditioned, Hierarchy

Y, ERRORS = np.array([2.0, -1.0, 0.5, 4.0]), np.array([0.01, 0.5, 3.0, 40.0])
PARENTS = {"mu": "normal(0, 5)", "tau": "half_normal(2)"}


def density(variables, observe, data, define=None):
    model = {"type": "density", "variables": variables, "observe": observe}
    data = {name: np.asarray(column).tolist() for name, column in data.items()}
    job = {"kind": "posterior", "model": model, "data": data, "define": define or {}}
    return parse_job(job).problem(Limits()).model


def fitted(model, points):
    hierarchy = Hierarchy(model.prior, model.likelihood.program.outputs)
    return Conditioned(hierarchy, hierarchy.fitted(hierarchy.non_centred(), points, False, np.random.default_rng(1)))


@pytest.mark.parametrize(
    ("prior", "effect"),
    [
        ("normal(mu, tau, size=4)", "x"),
        ("normal(0, 1, size=4)", "mu + tau * x"),
        ("normal(0, tau, size=4)", "mu - x"),
        ("mvnormal(mu, tau^2 * (0.6 * unit + 0.4))", "x"),
    ],
)
def test_a_normal_hierarchy_leaves_standard_normals_however_it_is_written(prior, effect):
    data = {"y": Y, "errors": ERRORS, "unit": np.eye(4)}
    model = density(PARENTS | {"x": prior}, {"y": f"normal({effect}, errors)"}, data)
    points = np.random.default_rng(0).normal(size=(6, 16))
    target = fitted(model, points)
    np.testing.assert_allclose(target.gradient(points)[2:], -points[2:], atol=1e-6)

    mu, tau = points[0], np.exp(points[1])
    shape = 0.6 * np.eye(4) + 0.4 if "mv" in prior else np.eye(4)
    marginal = [
        stats.multivariate_normal(np.full(4, m), t**2 * shape + np.diag(ERRORS**2)).logpdf(Y)
        for m, t in zip(mu, tau, strict=True)
    ]
    parents = stats.norm(0, 5).logpdf(mu) + stats.halfnorm(0, 2).logpdf(tau) + points[1]
    np.testing.assert_allclose(
        target.value(points), parents + marginal + stats.norm.logpdf(points[2:]).sum(axis=0), atol=1e-6
    )


@pytest.mark.parametrize("noise", ["0.5", "errors"])
def test_weights_of_overlapping_columns_leave_standard_normals(noise):
    """With one sd for all rows, the sum of squares is first reduced to a triangle."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 300)
    basis, errors = np.cos(np.outer(t, np.arange(1, 9))), rng.uniform(0.2, 1, 300)
    data = {"y": rng.normal(np.sin(4 * t), errors), "errors": errors, "basis": basis, "k": np.arange(8)}
    mean = "mu - basis @ (tau * exp(-k * tau / 9) * x)"
    model = density(PARENTS | {"x": "normal(0, 1, size=8)"}, {"y": f"normal({mean}, {noise})"}, data)
    points = rng.normal(size=(10, 16))
    target = fitted(model, points)
    np.testing.assert_allclose(target.gradient(points)[2:], -points[2:], atol=1e-5)
    np.testing.assert_allclose(target.hierarchy.coordinates(target.values(points), target.centring), points, atol=1e-6)

    mu, tau = points[0, 0], np.exp(points[1, 0])
    spread = basis * tau * np.exp(-data["k"] * tau / 9)
    covariance = spread @ spread.T + np.eye(300) * (errors**2 if noise == "errors" else 0.25)
    exact = stats.multivariate_normal(np.full(300, mu), covariance).logpdf(data["y"]) + stats.norm(0, 5).logpdf(mu)
    exact += stats.halfnorm(0, 2).logpdf(tau) + points[1, 0] + stats.norm.logpdf(points[2:, 0]).sum()
    assert target.value(points)[0] == pytest.approx(exact, abs=1e-5)
    ahead, behind = (target.value(points[:, :1] + sign * 1e-5 * np.eye(10)) for sign in (1, -1))
    np.testing.assert_allclose(target.gradient(points)[:, 0], (ahead - behind) / 2e-5, atol=1e-3)


def test_correlated_rows_leave_standard_normals_where_the_data_are_strong():
    y = np.array([[1.0, -2.0], [0.5, 3.0], [0.0, 1.0]])
    variables = PARENTS | {"x": "mvnormal([mu, 0], [[tau^2, 0.5 * tau], [0.5 * tau, 1]], size=[3, 2])"}
    points = np.random.default_rng(0).normal(0, 0.5, size=(8, 16))
    target = fitted(density(variables, {"y": "normal(x, 0.001)"}, {"y": y}), points)
    np.testing.assert_allclose(target.gradient(points)[2:], -points[2:], atol=0.05)
    np.testing.assert_allclose(target.hierarchy.coordinates(target.values(points), target.centring), points, atol=1e-6)


def test_effects_that_stretch_each_other_keep_the_volume_and_can_be_inverted():
    variables = PARENTS | {"a": "student_t(4, mu, tau, size=4)", "b": "normal(0, 1, size=4)", "c": "lognormal(a, tau)"}
    model = density(variables, {"y": "normal(a * b + c, 1)"}, {"y": Y})
    points = np.random.default_rng(0).normal(0, 0.5, size=(14, 16))
    with np.errstate(all="ignore"):
        target = fitted(model, points)
    values = target.values(points)
    np.testing.assert_allclose(target.hierarchy.coordinates(values, target.centring), points, atol=1e-8)

    ends = [model.space.flatten(target.values(points[:, :1] + sign * 1e-6 * np.eye(14))) for sign in (1, -1)]
    log_volume = np.linalg.slogdet((ends[0] - ends[1]) / 2e-6)[1]
    plain = model.space.log_measure(values) + model.likelihood.log_sum(values)
    assert target.value(points)[0] == pytest.approx(plain[0] + log_volume, abs=1e-6)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ("poisson(exp(mu + x[group]))", lambda mu, x: stats.poisson(np.exp(mu + x)).logpmf),
        ("normal(mu + x[group], 2)", lambda mu, x: stats.norm(mu + x, 2).logpdf),
        ("bernoulli_logit(mu * x[group])", lambda mu, x: stats.bernoulli(1 / (1 + np.exp(-mu * x))).logpmf),
    ],
)
def test_a_likelihood_summed_by_group_is_the_sum_over_its_observations(law, exact):
    rng = np.random.default_rng(0)
    group, y, x = rng.integers(1, 40, 600), rng.integers(2, size=600), rng.normal(size=41)
    model = density({"mu": "normal(0, 1)", "x": "normal(0, 1, size=41)"}, {"y": law}, {"y": y, "group": group})
    x[0] = 1e300  # No observation belongs to this group.
    found = model.likelihood.log_sum({"mu": np.array([0.3]), "x": x[:, None]})
    assert found[0] == pytest.approx(exact(0.3, x[group])(y).sum(), rel=1e-12)


def test_the_work_of_a_gradient_grows_in_proportion_to_the_data():
    def work(groups):
        rng = np.random.default_rng(0)
        data = {
            "group": np.arange(10 * groups) % groups,
            "t": rng.normal(size=10 * groups),
            "y": rng.integers(2, size=10 * groups),
        }
        model = density(
            PARENTS | {"x": f"normal(0, tau, size={groups})"}, {"y": "bernoulli_logit(x[group] + mu * t)"}, data
        )
        return Hierarchy(model.prior, model.likelihood.program.outputs).gradient.work / groups

    assert work(15_000) == pytest.approx(work(150), rel=0.05)


@pytest.mark.parametrize(("dimension", "most_axes", "tolerance"), [(12, 12, 0.025), (600, 8, 0.1)])
def test_the_approximation_recovers_a_normal_from_fewer_draws_than_a_covariance_needs(dimension, most_axes, tolerance):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(dimension, 2)))[0].T
    truth = Component(rng.normal(size=dimension), np.exp(rng.normal(0, 3, dimension)), axes, np.array([30, 0.05]))
    root = truth.place(np.eye(dimension)) - truth.centre[:, None]
    noise = rng.normal(size=(dimension, 120))
    fit = fit_approximation(truth.place(noise), -np.linalg.solve(root.T, noise), most_axes, truth, rng)
    stretches = np.linalg.svd(fit.whiten(root + fit.centre[:, None]), compute_uv=False)
    assert np.abs(np.log(stretches)).max() < 3 * tolerance
    assert np.abs(truth.whiten(fit.centre[:, None])).max() < tolerance
