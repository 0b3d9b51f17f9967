import numpy as np
import pytest

from workers.core.cost import chunk_size
from workers.core.fold import Fold
from workers.core.phase import Phase, Problem
from workers.stats.stop import Stop
from workers.stats.tally import Tally

RUNS = 100


class LogWeights(Phase):
    def size(self, model, position, room):
        return chunk_size(position, 1000, room)

    def run(self, model, position, size, rng):
        return Tally.of(model(rng, size), np.empty((0, size)))

    def report(self, model, tally):
        return tally.summary("test", [], "")


def stopped_on_target(draw, most_samples):
    """The estimate of each run that an easy error target ends."""
    problem = Problem(draw, LogWeights(), "test", ("z",))
    for seed in range(RUNS):
        fold = Fold(problem, Stop(rel_error=0.2, samples=most_samples))
        while not fold.stop_reason():
            chunk = fold.plan()
            fold.add(chunk, chunk.run(problem, seed))
        if fold.stop_reason() == "rel_error":
            yield fold.report.estimates["z"]


@pytest.mark.parametrize("spread", [1.0, 1.4])
def test_stopping_early_on_lognormal_weights_keeps_coverage(spread):
    estimates = list(stopped_on_target(lambda rng, n: spread * rng.standard_normal(n), 2_000_000))
    covered = sum(e.interval[0] <= np.exp(spread**2 / 2) <= e.interval[1] for e in estimates)
    assert covered >= 0.95 * RUNS - 3 * np.sqrt(0.95 * 0.05 * RUNS)


def test_weights_of_infinite_variance_almost_never_meet_a_target():
    assert len(list(stopped_on_target(lambda rng, n: 0.7 * rng.standard_exponential(n), 60_000))) <= 2
