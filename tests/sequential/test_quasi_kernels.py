import numpy as np
import pytest

from workers.methods.paths.quasi_kernels import append_ranks, resample_in_order, weigh


def test_weights_and_their_sums_match_numpy():
    rng = np.random.default_rng(1)
    logs, rows = rng.uniform(-900, 100, (3, 101)), rng.normal(size=(2, 3, 101))
    logs[0, 7], rows[1, 0, 7], logs[2] = -np.inf, np.nan, -np.inf
    weights, sums = np.empty_like(logs), np.empty((4, 3))
    weigh(logs, logs.max(axis=1), rows, weights, sums)
    exact = np.vstack([np.exp(logs[:2] - logs[:2].max(axis=1, keepdims=True)), np.zeros(101)])
    assert weights == pytest.approx(exact, rel=1e-12, abs=1e-300)
    assert sums == pytest.approx(np.array([exact, exact**2, *(exact * np.nan_to_num(rows))]).sum(axis=-1))


def test_ranks_rise_with_the_values_and_survive_undefined_ones():
    values, keys = np.array([-1e300, -3, -1, 0, 0.01, 2, 1e9, np.nan, np.inf]), np.zeros(9, np.uint16)
    append_ranks(values, np.linspace(-1, 1, 9), 1.0, 16, keys)
    assert (np.diff(keys[:7].astype(int)) > 0).all()
    assert keys[7:].tolist() == [0, 0]


def test_resampling_is_unbiased_ordered_and_keeps_populations_apart():
    rng, count, size = np.random.default_rng(2), 20_000, 9
    keys, weights = rng.integers(2**16, size=size, dtype=np.uint16), rng.random(size)
    weights[[keys.argmin(), keys.argmax(), 4]] = 0
    ancestors, room = (
        np.empty((count, size), np.intp),
        (np.empty((3, size + 1), np.uint32), np.empty((2, 256), np.uint32)),
    )
    tiled = np.tile(weights, (count, 1))
    resample_in_order(np.tile(keys, (count, 1)), tiled, tiled.sum(axis=1), np.uint64(3), *room, ancestors)
    assert (ancestors // size == np.arange(count)[:, None]).all()
    assert (np.diff(keys[ancestors % size].astype(int)) >= 0).all()
    offspring = np.bincount(ancestors.ravel(), minlength=count * size).reshape(count, size)
    errors = offspring.std(axis=0) / np.sqrt(count)
    assert (np.abs(offspring.mean(axis=0) - size * weights / weights.sum()) <= 4 * errors).all()
