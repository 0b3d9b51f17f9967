import numpy as np
import pytest

from workers.inference.smc import run_smc
from workers.stats.weights import Weights, temperature_step

SCHEMES = ["systematic", "stratified", "multinomial"]
MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])
SCORES = np.array([0.2, 1.5])
STEPS = 5


class TwoStates:
    def start(self, size, rng):
        return np.zeros(size, int), np.zeros(size)

    def finished(self, particles, step):
        return step == STEPS

    def select(self, particles, ancestors):
        return particles[ancestors]

    def advance(self, particles, step, rng):
        particles = (rng.random(len(particles)) < MOVES[particles, 1]).astype(int)
        return particles, np.log(SCORES[particles])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_the_product_estimate_is_unbiased_even_for_tiny_populations(threshold, scheme):
    rng = np.random.default_rng(1)
    totals = np.exp([list(run_smc(TwoStates(), 10, rng, threshold, scheme))[-1][1].log_mean for _ in range(600)])
    exact = np.linalg.matrix_power(MOVES * SCORES, STEPS)[0].sum()
    assert abs(totals.mean() - exact) < 4 * totals.std() / np.sqrt(len(totals))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_proportional_to_weight_and_the_dead_have_none(scheme):
    shares = np.array([0, 0.5, 0.05, 0, 0.45, 0])
    with np.errstate(divide="ignore"):
        weights, rng = Weights(np.log(shares) - 1e6), np.random.default_rng(2)
    counts = np.array([np.bincount(weights.ancestors(7, rng, scheme), minlength=6) for _ in range(2000)])
    assert (counts.sum(axis=1) == 7).all()
    assert (abs(counts.mean(axis=0) - 7 * shares) <= 4 * counts.std(axis=0) / np.sqrt(2000)).all()


def test_the_next_rung_is_found_at_any_scale_and_past_dead_particles():
    log_likelihood = np.append(-1e20 * np.random.default_rng(3).random(1000), np.full(5000, -np.inf))
    rise = temperature_step(log_likelihood, 0.5, 1.0)
    assert Weights(rise * log_likelihood).ess == pytest.approx(500, rel=0.02)
