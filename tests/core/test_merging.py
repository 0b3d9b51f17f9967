"""However samples are split into chunks, their tallies merge to the tally of them all."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.core.records import decode, encode
from workers.inference.replicates import Replicates
from workers.stats.draws import Draws, keeping_draws
from workers.stats.marginals import Marginals
from workers.stats.tally import ChunkTally, Tally
from workers.stats.terms import Terms
from workers.stats.verdict import judge
from workers.stats.weights import Weights

COUNT = 600
quick = settings(derandomize=True, deadline=None, max_examples=40)
splits = st.lists(st.integers(1, COUNT - 1), unique=True, max_size=6).map(
    lambda cuts: np.split(np.arange(COUNT), sorted(cuts))
)


@st.composite
def samples(draw):
    """Log weights and two rows of values, at any scale, with some or nearly all weights zero."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    logs = draw(st.sampled_from([0, 1, 4])) * rng.normal(size=COUNT) + draw(st.sampled_from([0, 700, -1e6]))
    logs[1:][rng.random(COUNT - 1) < draw(st.sampled_from([0, 0.5, 0.97]))] = -np.inf
    scales = 10.0 ** np.array([[draw(st.integers(-200, 200))], [0]])
    return logs, scales * (rng.normal(size=(2, COUNT)) + np.array([[3], [1e6]]))


def merged(tallies):
    return reduce(lambda earlier, later: decode(encode(earlier.merge(later))), tallies)


def assert_same_verdict(first, second):
    first, second = judge(first), judge(second)
    assert [warning.code for warning in first.faults] == [warning.code for warning in second.faults]
    for name, estimate in first.estimates.items():
        other = second.estimates[name]
        if other.value is None:
            assert estimate == other
            continue
        assert estimate.value == pytest.approx(other.value, rel=1e-9, abs=1e-12 * name.startswith("log_"))
        assert estimate.std_error == pytest.approx(other.std_error, rel=1e-5, abs=0)
        assert estimate.reliable == other.reliable


@quick
@given(samples(), splits)
def test_weighted_tallies(sample, parts):
    logs, values = sample

    def tally(part):
        return ChunkTally(Tally.of(logs[part], values[:, part]), sums={"count": len(part)})

    with np.errstate(all="ignore"):
        whole, pieces = tally(np.arange(COUNT)), merged(map(tally, parts))
        assert_same_verdict(*(each.summary("test", ["a", "b"], "") for each in (whole, pieces)))
    assert pieces.sums["count"] == pieces.count == COUNT


@quick
@given(samples(), splits)
def test_terms(sample, parts):
    logs, (_, values) = sample
    logs = logs - logs.max()
    with np.errstate(all="ignore"):
        pieces = merged(Terms.of(logs[part], values[part]) for part in parts)
        assert_same_verdict(*(each.summary("test", "f", "") for each in (Terms.of(logs, values), pieces)))


@quick
@given(samples(), splits)
def test_populations_pool_to_the_estimates_of_all_their_particles(sample, parts):
    logs, values = sample

    def population(part):
        weights = Weights(logs[part])
        return Replicates.one(len(part), weights.log_mean, weights.average(values[:, part]), weights.ess)

    with np.errstate(all="ignore"):
        pooled = merged(map(population, parts)).summary("test", ["a", "b"], "").estimates
        whole = Tally.of(logs, values).summary("test", ["a", "b"], "").estimates
    for name in ("log_z", "a", "b"):
        assert pooled[name].value == pytest.approx(whole[name].value, rel=1e-8, abs=1e-12 * (name == "log_z"))


@quick
@given(st.integers(0, 2**32), splits)
def test_marginals_keep_exact_moments_and_close_quantiles(seed, parts):
    values, logs = np.random.default_rng(seed).normal(size=(2, COUNT)) * [[1], [0.3]]
    pieces = merged(Marginals.of(values[None, part], Weights(logs[part])) for part in parts).summary(["x"])["x"]
    weights = Weights(logs).normalised
    assert pieces["sd"] == pytest.approx(np.sqrt(weights @ (values - weights @ values) ** 2))
    for level, quantile in pieces["quantiles"].items():
        assert weights @ (values <= quantile) == pytest.approx(float(level), abs=0.02)


@quick
@given(st.integers(1, 2 * COUNT), splits)
def test_draws_are_the_first_so_many(wanted, parts):
    with keeping_draws(wanted):
        draws = merged(Draws.first({"log_weight": part}) for part in parts)
    assert draws.columns["log_weight"].tolist() == list(range(min(wanted, COUNT)))
