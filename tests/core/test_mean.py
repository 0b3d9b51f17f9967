from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.stats.estimates import logs_and_errors, values_and_errors
from workers.stats.mean import Mean
from workers.stats.tally import Tally

units = st.tuples(st.integers(-1000, 1000), st.one_of(st.floats(-5, 5), st.just(-np.inf)))
chunks = st.lists(st.lists(units, min_size=1, max_size=8), min_size=1, max_size=6)


def mean_of(chunk, keep=0):
    values, log_weights = np.array(chunk, float).T
    return Mean.of(values[None], log_weights, keep=keep)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(chunks, st.randoms(use_true_random=False))
def test_any_split_and_order_merges_to_the_exact_rational_sums(parts, random):
    pairs = [(Fraction(np.exp(log_weight)), value) for part in parts for value, log_weight in part]
    random.shuffle(parts)
    merged = reduce(Mean.merge, map(mean_of, parts))
    assert merged.count == len(pairs)
    total = sum(w for w, _ in pairs)
    if not total:
        assert np.isnan(values_and_errors(merged)[0]).all()
        return
    mean = sum(w * h for w, h in pairs) / total
    variance = sum((w * (h - mean)) ** 2 for w, h in pairs) / total**2
    assert values_and_errors(merged)[0].item() == pytest.approx(float(mean), abs=1e-9)
    assert (merged.squares / merged.weight**2).item() == pytest.approx(float(variance), rel=1e-7, abs=1e-9)
    assert merged.ess.item() == pytest.approx(float(total**2 / sum(w * w for w, _ in pairs)))


@settings(derandomize=True, deadline=None, max_examples=50)
@given(chunks)
def test_while_every_unit_is_kept_influences_are_exact(parts):
    merged = reduce(Mean.merge, (mean_of(part, keep=64) for part in parts))
    whole = mean_of([unit for part in parts for unit in part], keep=64)
    if whole.squares.item() > 1e-9:
        assert merged.influences == pytest.approx(whole.influences, abs=1e-6)


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e200), (0, 1e-200), (0, 1e307)])
def test_error_bars_survive_extreme_magnitudes(shift, scale):
    x = np.random.default_rng(1).random((4, 1, 1000))
    merged = reduce(Mean.merge, (Mean.of(shift + scale * block) for block in x))
    value, error = values_and_errors(merged)
    assert value.item() == pytest.approx(shift + scale * x.mean(), rel=1e-12, abs=0)
    assert error.item() == pytest.approx(scale * (x.std(ddof=1) / np.sqrt(x.size)), rel=1e-6, abs=0)


def test_a_chunk_of_zeros_does_not_swamp_tiny_values():
    merged = Mean.of(np.zeros((1, 2))).merge(Mean.of(np.array([[1e-250, 3e-250]])))
    assert values_and_errors(merged)[0].item() == pytest.approx(1e-250, rel=1e-12, abs=0)


def test_log_weights_near_minus_a_billion_keep_their_error():
    logs = np.random.default_rng(2).normal(size=4000)
    nothing = np.empty((0, 2000))
    tally = Tally.of(logs[:2000] - 1e9, nothing).merge(Tally.of(logs[2000:] - 1e9, nothing))
    value, error = logs_and_errors(tally.z)
    weights = np.exp(logs)
    assert value.item() + 1e9 == pytest.approx(np.log(weights.mean()), abs=1e-6)
    assert error.item() == pytest.approx(weights.std(ddof=1) / weights.mean() / np.sqrt(4000), rel=1e-5)
    assert tally.ess == pytest.approx(weights.sum() ** 2 / (weights**2).sum(), rel=1e-5)


def test_populations_pool_by_size_and_weight_and_a_dead_one_counts():
    log_z = np.array([np.log(2), np.log(4), -np.inf])
    tally = Tally.of(log_z, np.array([[1.0, 3.0, np.nan]]), sizes=np.array([1.0, 2.0, 2.0]))
    estimates = tally.summary("smc", ["h"], "").estimates
    assert estimates["z"].value == pytest.approx(10 / 5)
    assert estimates["h"].value == pytest.approx((2 * 1 + 8 * 3) / 10)


@pytest.mark.parametrize("share_of_zeros", [0, 0.9, 0.999])
@pytest.mark.parametrize("count", [300, 50_000])
def test_the_units_kept_are_the_most_influential_even_among_ties(count, share_of_zeros):
    rng = np.random.default_rng(3)
    values = rng.normal(size=(2, count)) * (rng.random(count) >= share_of_zeros)
    mean = Mean.of(values, keep=256)
    kept = np.sort(abs(mean.extremes[1] - mean.mean[:, None]))
    assert (kept == np.sort(abs(values - mean.mean[:, None]))[:, -256:]).all()
