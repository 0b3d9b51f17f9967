from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from workers.inference.mixture import Mixture
from workers.inference.mixture_fit import fit_mixture
from workers.stats.weights import Weights


@pytest.mark.parametrize("degrees", [np.inf, 5.0])
@pytest.mark.parametrize("dimension", [2, 12])
def test_density_and_draws_agree_with_scipy(degrees, dimension):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(dimension, 3000)) + 3 * rng.normal(size=3000)
    mixture = replace(fit_mixture(points, Weights(np.zeros(3000)), rng, most=1), degrees=degrees)
    component = mixture.components[0]
    root = component.place(np.eye(dimension)) - component.centre[:, None]
    law = stats.multivariate_t(component.centre, root @ root.T, df=degrees)
    assert mixture.log_density(points) == pytest.approx(law.logpdf(points.T))
    radii = mixture.distances(mixture.draw(5000, rng))[0] / dimension
    assert stats.kstest(radii, stats.f(dimension, min(degrees, 1e9)).cdf).pvalue > 1e-3


def test_a_fit_finds_a_light_far_mode_and_keeps_a_ridge_thin():
    rng = np.random.default_rng(2)
    ridge = np.array([[1, 0], [1, 1e-5]]) @ rng.normal(size=(2, 3960))
    points = np.hstack([ridge, rng.normal(40, 1, size=(2, 40))])
    mixture = fit_mixture(points, Weights(np.zeros(4000)), rng)
    assert sorted(mixture.shares) == pytest.approx([0.01, 0.99])
    assert min(c.log_volume for c in mixture.components) == pytest.approx(np.log(1e-5), abs=0.1)


def test_blending_keeps_the_density_normalised():
    mixture = Mixture.standard(1).blended(Mixture.standard(1).widened(3), 0.2)
    grid = np.linspace(-30, 30, 2001)
    assert np.trapezoid(np.exp(mixture.log_density(grid[None])), grid) == pytest.approx(1)
