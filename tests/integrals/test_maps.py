import numpy as np
import pytest
from scipy.stats import qmc

from workers.inference.axis_map import AxisMap
from workers.inference.sobol import MOST_DIMENSIONS, Scrambles, directions
from workers.stats.weights import Weights


def test_direction_numbers_are_scipys():
    points = qmc.Sobol(300, scramble=False).random_base2(11)
    assert np.array_equal(directions(300, 16)[:, :11].T / 2.0**52, points[2 ** np.arange(1, 12) - 1])


def test_scipys_private_table_reaches_the_last_dimension():
    points = qmc.Sobol(MOST_DIMENSIONS, scramble=False).random_base2(6)
    assert np.array_equal(directions(MOST_DIMENSIONS, 6).T / 2.0**52, points[2 ** np.arange(1, 7) - 1])


def test_each_scramble_is_a_net_from_any_aligned_start():
    points, _ = Scrambles(2, 4, seed=1, end=1 << 40).points(1 << 39, (1 << 39) + 4 * 256)
    for scramble in range(4):
        for rows in (1, 4, 16, 256):
            counts = np.histogram2d(*points[:, scramble::4], bins=(rows, 256 // rows), range=[(0, 1)] * 2)[0]
            assert (counts == 1).all()


def test_a_point_does_not_depend_on_how_the_sequence_is_cut():
    whole, weights = Scrambles(3, 32, seed=2, end=1 << 30, bend=0.1).points(0, 1000)
    part, part_weights = Scrambles(3, 32, seed=2, end=777, bend=0.1).points(45, 777)
    assert np.array_equal(part, whole[:, 45:777])
    assert np.array_equal(part_weights, weights[45:777])


def test_bent_points_are_properly_weighted():
    points, weights = Scrambles(1, 1, seed=3, end=4096, bend=0.9).points(0, 4096)
    assert abs(points.mean() - 0.5) > 0.01
    assert (points * weights).mean() == pytest.approx(0.5, abs=1e-4)


def test_an_axis_map_knows_its_own_density():
    unit = np.random.default_rng(0).random((1, 4000))
    start = AxisMap.normal(np.array([0.3]), np.array([2.0]))
    axis_map = start.improved(unit, Weights(np.sin(9 * unit[0]) / 3), np.zeros(1, int), 8, 1.0).guarded().widened(0.2)
    grid = 1 / (1 + np.exp(-np.linspace(-14, 14, 20_001)[None]))
    z, log_density = axis_map.transport(grid)
    np.testing.assert_allclose((np.gradient(grid[0]) / np.gradient(z[0]))[1:-1], np.exp(log_density)[1:-1], rtol=1e-3)
    np.testing.assert_allclose(axis_map.log_density(z), log_density, atol=1e-6)
