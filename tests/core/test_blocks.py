"""Long phases, whose chunks may go to workers in blocks. Here a phase counts as long after a few chunks."""

import json
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.test_fold import Sampling
from workers.core import blocks
from workers.core.fold import Fold
from workers.core.phase import Problem
from workers.core.records import decode, encode
from workers.examples import example_files
from workers.kinds import parse_job
from workers.limits import Limits
from workers.stats.stop import Stop


class Levelling(Sampling):
    """Its chunks stop growing, but only once spans have begun to."""

    def size(self, model, position, room):
        return min(10 * (1 + position), 100, room or 100)

    def successor(self, model, tally, folded):
        return None


TOY = Problem(None, Levelling(1.0), "test", ("h", "log_z", "z"))


@pytest.fixture(autouse=True, scope="module")
def short_spans():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "SPANS_PER_DOUBLING", 2)
        yield


def finish(problem, stop, mosts=(1,), ahead=1, state=None, until=None):
    """The fold, and the largest block on its way. Tallies and states pass through bytes, as in a service."""
    fold, pending, largest = Fold(problem, Stop.model_validate(stop), state), [], 0
    while not (fold.stop_reason() or (until and fold.state.position >= until)):
        while len(pending) < ahead and (chunk := fold.plan(pending, mosts[fold.state.index % len(mosts)])):
            pending.append(chunk)
        chunk = pending.pop(0)
        fold.add(chunk, decode(encode(chunk.run(problem, seed=7))))
        fold.state, largest = decode(encode(fold.state)), max(largest, chunk.count)
        if fold.state.position == 0:
            pending = []
    return fold, largest


def outcome(fold):
    return fold.result(1, 0, 0, fold.stop_reason())


MOSTS = st.lists(st.integers(1, 20), min_size=1, max_size=4)


@settings(derandomize=True, deadline=None, max_examples=12)
@given(MOSTS, st.integers(1, 4), st.integers(1, 20).map(lambda n: 450 + 100 * n), st.integers(1, 2000))
def test_no_size_of_block_and_no_extension_changes_a_bit(mosts, ahead, earlier, more):
    stop = {"samples": earlier + more}
    expected = outcome(finish(TOY, stop)[0])
    first, _ = finish(TOY, {"samples": earlier}, mosts, ahead)
    assert (first.samples, expected.samples) == (earlier, earlier + more)
    assert outcome(finish(TOY, stop, mosts[::-1], ahead, first.state)[0]) == expected


def test_a_target_is_met_at_the_same_chunk_whatever_the_blocks():
    (alone, _), (blocked, largest) = (finish(TOY, {"rel_error": 0.015}, [most], 3) for most in (1, 64))
    assert (outcome(alone), largest >= 4) == (outcome(blocked), True)


def test_a_span_is_a_small_part_of_the_phase(monkeypatch):
    monkeypatch.setattr(blocks, "SPANS_PER_DOUBLING", 64)
    ends = [end for end in range(1, 40_000) if blocks.ends_span(end)]
    assert ends[:128] == list(range(1, 129))
    assert all(later - earlier <= min(earlier / 64, 256) for earlier, later in pairwise(ends[127:]))
    assert {2**power for power in range(16)} <= set(ends)


@pytest.mark.parametrize("name", ["saw", "ising", "evidence-regression", "rare-event", "process", "filter"])
@pytest.mark.slow
def test_each_kind_merges_in_blocks_as_it_does_chunk_by_chunk(name, monkeypatch):
    problem = parse_job(json.loads(example_files()[name].read_bytes())).problem(Limits())
    # So that sizes stop growing early, and the test is quick.
    monkeypatch.setattr("workers.core.cost._GROWTH", 1)
    stop = {"seconds": 600}
    start = finish(problem, stop, until=8)[0].state
    alone, (blocked, largest) = (
        finish(problem, stop, state=start, until=12)[0],
        finish(problem, stop, [4], 1, start, 12),
    )
    assert (outcome(alone), largest) == (outcome(blocked), 4)

    monkeypatch.setattr(blocks, "SPANS_PER_DOUBLING", 64)
    for estimate, expected in outcome(finish(problem, stop, state=start, until=12)[0]).estimates.items():
        found = outcome(blocked).estimates[estimate]
        assert found.value == pytest.approx(expected.value, rel=1e-9)
        assert (found.std_error or 0) == pytest.approx(expected.std_error or 0, rel=1e-6)


def test_a_long_quasi_random_run_still_reports_whole_nets(monkeypatch):
    monkeypatch.setattr(blocks, "SPANS_PER_DOUBLING", 8)
    monkeypatch.setattr("workers.core.cost.FULL_CHUNK", 1e6)
    job = {"kind": "integral", "variables": {"x": "uniform(0, 1)"}, "integrand": "exp(x)"}
    job["method"] = {"name": "adaptive", "qmc": True}
    fold, largest = finish(parse_job(job).problem(Limits()), {"seconds": 600}, [8], until=90)
    tally = fold.state.tally
    assert largest == 8
    assert tally.whole_net.count > tally.sums.count / 2
