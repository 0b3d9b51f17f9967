import numpy as np
import pytest

from workers.stats.diagnostics import pareto_shape
from workers.stats.terms import Terms
from workers.stats.verdict import judge

N = 20_000


def codes(values):
    with np.errstate(all="ignore"):
        report = Terms.of(np.zeros(len(values)), values).summary("test", "f", "")
    return [warning.code for warning in judge(report).faults]


@pytest.mark.parametrize("shape", [-0.5, 0.2, 0.9])
def test_the_fit_recovers_a_known_pareto_shape(shape):
    sample = (np.random.default_rng(1).random(4000) ** -shape - 1) / shape
    assert abs(pareto_shape(np.sort(sample)) - shape) < 4 * (1 + abs(shape)) / np.sqrt(4000)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.random(N),
        lambda rng: rng.normal(size=N) + 1e9,
        lambda rng: rng.lognormal(size=N),
        lambda rng: 1.0 * (rng.random(N) < 0.005),
        lambda rng: 1.0 * rng.poisson(0.1, N),
        lambda rng: np.full(N, 0.1),
        lambda rng: np.sin(x := rng.random(N)) ** 2 + np.cos(x) ** 2,
    ],
)
def test_sound_terms_raise_no_warning(draw):
    assert [seed for seed in range(10) if codes(draw(np.random.default_rng(seed)))] == []


@pytest.mark.parametrize(
    ("draw", "code"),
    [
        (lambda rng: 1 / rng.random(N), "heavy_tail"),
        (lambda rng: 1e9 - 1 / rng.random(N), "heavy_tail"),
        (lambda rng: rng.standard_cauchy(N), "heavy_tail"),
        (lambda rng: np.zeros(N), "no_hits"),
        (lambda rng: 1.0 * (np.arange(N) < 5), "few_samples"),
        (lambda rng: 1.0 * (np.arange(N) >= 5), "few_samples"),
        (lambda rng: rng.random(3), "few_samples"),
    ],
)
def test_unsound_terms_are_named(draw, code):
    assert all(codes(draw(np.random.default_rng(seed)))[0] == code for seed in range(10))
