"""The vector library's random numbers against their exact distributions, on each instruction set."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from tests.compiler.drawing import drawing
from tests.compiler.support import processors
from workers.language.backends.llvm import library
from workers.language.backends.llvm.ir import LANES
from workers.language.backends.llvm.library.generator import STOCK, random_bits

PROCESSORS = processors()
pytestmark = pytest.mark.parametrize("processor", PROCESSORS)
SIGNIFICANCE = 1e-4


@cache
def compiled(name, arity, processor):
    return drawing(getattr(library, name), arity, PROCESSORS[processor])


def draw(name, processor, count, *parameters, seed=1):
    return compiled(name, len(parameters), processor)(seed, count, *parameters)


def assert_fits(draws, cdf, edges):
    """Pearson's test, on the cells (−∞, edge], …, (edge, ∞)."""
    expected = np.diff(cdf(edges), prepend=0, append=1) * len(draws)
    observed = np.diff(np.searchsorted(np.sort(draws), edges, side="right"), prepend=0, append=len(draws))
    assert not np.isnan(draws).any()
    assert stats.chisquare(observed, expected).pvalue > SIGNIFICANCE


def test_each_lane_is_numpys_sfc64(processor):
    words = drawing(random_bits, 0, PROCESSORS[processor])(5, 100 * LANES).view(np.uint64).reshape(-1, LANES)
    seeds = library.new_state(np.random.default_rng(5))[: 3 * LANES].reshape(3, LANES)
    for lane in range(LANES):
        reference = np.random.SFC64()
        reference.state = {**reference.state, "state": {"state": np.append(seeds[:, lane], np.uint64(0))}}
        np.testing.assert_array_equal(words[:, lane], reference.random_raw(100))


def test_uniform(processor):
    draws = draw("uniform", processor, 10**6)
    assert_fits(draws, lambda x: x, np.linspace(0, 1, 1000)[1:-1])
    assert (draws * 2.0**53 % 2 == 1).all()  # Odd multiples of 2⁻⁵³ are never 0 or 1.


def test_normal_into_its_tails(processor):
    assert_fits(draw("normal", processor, 4 * 10**6), special.ndtr, np.linspace(-4.4, 4.4, 89))


@pytest.mark.parametrize("lag", [1, LANES, STOCK // 2, STOCK])
def test_normals_are_independent(lag, processor):
    cells = (special.ndtr(draw("normal", processor, 2**19)) * 16).astype(int).reshape(-1, 2, lag)
    pairs = np.bincount((cells[:, 0] * 16 + cells[:, 1]).ravel(), minlength=256)
    assert stats.chisquare(pairs).pvalue > SIGNIFICANCE


def test_the_seed_decides_the_draws(processor):
    first, again, other = (draw("normal", processor, 1000, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()
