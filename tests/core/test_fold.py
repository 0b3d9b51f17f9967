import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import fold_job
from workers.core.fold import Fold
from workers.core.phase import Phase, Pilot, Problem, SharedPilot
from workers.core.records import decode, encode
from workers.stats.stop import Stop
from workers.stats.tally import Tally


class Sampling(Phase):
    """Changes its settings midway, which voids chunks that were planned ahead."""

    spread: float

    def size(self, model, position, room):
        return min(100 + position, room or 10**9)

    def run(self, model, position, size, rng):
        return Tally.of(self.spread * rng.normal(size=size), rng.normal(1, 1, (1, size)))

    def successor(self, model, tally, folded):
        return Sampling(self.spread / 2) if folded == 2 and self.spread > 0.5 else None

    def report(self, model, tally):
        return tally.summary("test", ["h"], "")


class Learning(SharedPilot):
    """Two rounds of three parts each, and then a plain pilot."""

    rounds: int = 2
    total: float = 0.0

    def length(self, model):
        return 3

    def explore(self, model, part, rng):
        return (part + 1) * rng.random()

    def learn(self, model, parts, rng):
        total = self.total + sum(parts)
        return Learning(self.rounds - 1, total) if self.rounds > 1 else Settling(total)

    def cost_to_estimate(self, model):
        return 4e10


class Settling(Pilot):
    total: float

    def stage(self, model):
        return "settling"

    def learn(self, model, rng):
        return Sampling(0.6 + 0.01 * self.total)


def finish(stop, lookaheads=(1,), restart_at=None, state=None):
    problem = Problem(None, Learning(), "test", ("h", "log_z", "z"))
    fold, pending = Fold(problem, Stop.model_validate(stop), state), []
    while not fold.stop_reason():
        if fold.state.index == restart_at:
            fold, pending = Fold(problem, fold.stop, decode(encode(fold.state))), []
        while len(pending) < lookaheads[fold.state.index % len(lookaheads)] and (chunk := fold.plan(pending)):
            pending.append(chunk)
        chunk = pending.pop(0)
        fold.add(chunk, chunk.run(problem, seed=7))
        if fold.state.position == 0:
            pending = []
    return fold


def outcome(fold):
    return fold.result(1, 0, 0, fold.stop_reason())


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=5), st.integers(0, 16), st.integers(1, 900))
def test_neither_lookahead_nor_a_restart_changes_a_bit(lookaheads, restart_at, samples):
    result = outcome(finish({"samples": samples}, lookaheads, restart_at))
    assert result == outcome(finish({"samples": samples}))
    assert result.samples == samples


def test_going_on_to_a_tighter_target_equals_asking_for_it_at_first():
    loose = finish({"rel_error": 0.1})
    assert outcome(finish({"rel_error": 0.03}, state=loose.state)) == outcome(finish({"rel_error": 0.03}))


def test_a_relative_target_on_a_logarithm_bounds_its_error_itself():
    result = outcome(finish({"rel_error": 0.01, "on": "log_z"}))
    assert 0.009 < result.estimates["log_z"].std_error <= 0.01


def test_a_job_that_ends_in_its_pilot_says_so():
    result = Fold(Problem(None, Learning(), "test", ("h",)), Stop(seconds=1)).result(1, 1, 1, "seconds")
    assert result.estimates["h"].value is None
    assert [warning.code for warning in result.diagnostics.warnings] == ["no_estimate"]
    assert not result.diagnostics.reliable
    assert not result.estimates["h"].reliable
    assert "while tuning" in result.diagnostics.warnings[0].message
    assert "roughly 41 s" in result.diagnostics.warnings[0].message


def test_the_stage_is_named_until_there_is_an_estimate():
    fold, stages = Fold(Problem(None, Learning(), "test", ("h",)), Stop(seconds=1)), []
    for _ in range(11):
        stages.append(fold.result(1, 0, 0, None).stage)
        chunk = fold.plan()
        fold.add(chunk, chunk.run(fold.problem, seed=7))
    assert stages == [*["tuning"] * 8, "settling", "sampling", None]


def test_the_parts_of_a_shared_pilot_can_run_at_once():
    fold, pending = Fold(Problem(None, Learning(), "test", ("h",)), Stop(samples=1)), []
    while chunk := fold.plan(pending):
        pending.append(chunk)
    assert len(pending) == 3


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.integers(1, 900), min_size=2, max_size=4, unique=True), st.lists(st.integers(1, 4), min_size=1))
def test_any_chain_of_extensions_equals_asking_for_the_last_at_first(limits, lookaheads):
    state = None
    for samples in sorted(limits):
        fold = finish({"samples": samples}, lookaheads, state=state)
        state = decode(encode(fold.state))
    assert outcome(fold) == outcome(finish({"samples": max(limits)}))


def test_a_checkpoint_keeps_types_and_constructs_only_records():
    data = {"a": (1, [2.5, None]), "b": np.float64(3), "c": np.arange(6, dtype=np.int8).reshape(2, 3)}
    assert repr(decode(encode(data))) == repr(data)
    with pytest.raises(KeyError):
        decode(msgpack.packb(msgpack.ExtType(0, encode(["builtins.dict", {}]))))


def test_a_target_that_time_left_unconfirmed_is_a_warning():
    fold, _ = fold_job({"kind": "saw", "steps": 12, "method": "smc", "stop": {"samples": 1}})
    fold.extend(Stop(rel_error=0.5))
    while fold.samples == 0 or fold.report.degrees < 2:
        chunk = fold.plan()
        fold.add(chunk, chunk.run(fold.problem, 1))
    assert fold.stop_reason() is None
    assert "confirm" in fold.result(1, 60, 60, "seconds").diagnostics.warnings[-1].message
