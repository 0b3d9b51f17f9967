"""A quick, seeded cut of the calibration study: a few seeds of every kind and method, pooled."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.calibration.problems import hard, sound
from benchmarks.calibration.study import study

SEEDS = range(3)


@pytest.mark.slow
def test_error_bars_are_neither_too_narrow_nor_too_wide():
    outcomes = {f"{case.method} on {case.name}, {case.job['kind']}": study(case, SEEDS) for case in sound()}
    assert [name for name, outcome in outcomes.items() if outcome.flagged or outcome.wrong] == []
    # One estimate a run, since those of the same run are not independent.
    scores = np.concatenate([next(iter(outcome.scores.values())) for outcome in outcomes.values()])
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert abs(np.log(np.mean(scores**2))) < 4 * np.sqrt(2 / len(scores))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[1:])])
@pytest.mark.parametrize("case", hard(), ids=lambda case: f"{case.method} on {case.name}")
def test_hard_problems_get_no_confident_wrong_answer(case, seed):
    assert not study(case, [seed]).wrong
