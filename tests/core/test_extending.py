"""A job that is extended ends with the bits of one that had the new stop rule from the start."""

import pytest

from tests.support import extend_job, fold_job

NORMAL = {"x": "normal(0, 1)"}
DENSITY = {"type": "density", "variables": {"x": "normal(0, 2, size=2)"}, "log_density": "-sum((x - 1)^4)"}
ISING = {"type": "ising", "shape": [4, 4], "beta": 0.4}
TWO_INTEGRALS = {
    "kind": "integral",
    "variables": {"x": "interval(0, 1, size=2)"},
    "integrand": {"wide": "cos(sum(x))", "narrow": "exp(-300 * sum((x - 0.7)^2))"},
}
FILTER = {
    "kind": "filter",
    "initial": NORMAL,
    "transition": {"x": "normal(prev(x), 1)"},
    "observe": {"y": "normal(x, 1)"},
    "data": {"y": [0.3, 1.0, -0.2]},
}
PROCESS = {
    "kind": "process",
    "initial": {"x": "0"},
    "transition": {"x": "normal(prev(x), 1)"},
    "steps": 5,
    "value": "max(x - 2, 0)",
}
RARE = {"kind": "rare_event", "variables": {"x": "normal(0, 1, size=2)"}, "event": "sum(x) > 6"}
OPTIMIZE = {"kind": "optimize", "variables": {"x": "interval(-3, 3)"}, "minimize": "abs(x - 1) + 0.01 * (1e9 * x % 1)"}
JOBS = {
    "rosenbluth": {"kind": "saw", "steps": 15},
    "perm": {"kind": "saw", "steps": 30, "beta": 0.3},
    "walk smc": {"kind": "saw", "steps": 12, "method": "smc"},
    "pivot": {"kind": "saw", "steps": 30, "method": "pivot"},
    "pivot+perm": {"kind": "saw", "steps": 301},
    "spin smc": {"kind": "partition_function", "model": ISING},
    "spin ais": {"kind": "partition_function", "model": ISING, "method": "ais"},
    "integral": TWO_INTEGRALS,
    "plain integral": {**TWO_INTEGRALS, "method": "plain"},
    "evidence": {"kind": "partition_function", "model": DENSITY},
    "posterior smc": {"kind": "posterior", "model": DENSITY, "method": "smc"},
    "spin sdwis": {"kind": "partition_function", "model": ISING, "method": "sdwis"},
    "dwis": {"kind": "posterior", "model": DENSITY, "method": {"name": "dwis", "iterations": 10}},
    "rare event": RARE,
    "splitting": {**RARE, "method": "splitting"},
    "process": PROCESS,
    "process splitting": {**PROCESS, "method": "splitting"},
    "filter": FILTER,
}


def outcome(fold):
    return fold.result(1, 0, 0, fold.stop_reason()), fold.tables()


def assert_extends(job, first, second):
    fold, _ = fold_job({**job, "stop": first})
    extend_job(fold, second)
    assert outcome(fold) == outcome(fold_job({**job, "stop": second}, checkpoints=False)[0])


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_more_samples(name):
    first, second = (101, 345) if "dwis" in name else (3001, 12_345)
    assert_extends(JOBS[name], {"samples": first}, {"samples": second})


@pytest.mark.parametrize(
    ("job", "first", "second"),
    [
        (JOBS["rosenbluth"], {"samples": 1000}, {"rel_error": 0.003}),
        (JOBS["rosenbluth"], {"rel_error": 0.01}, {"rel_error": 0.01, "on": "mean_contacts"}),
        (JOBS["pivot+perm"], {"samples": 100}, {"rel_error": 0.05, "on": "z"}),
        ({"kind": "saw", "steps": 2001}, {"samples": 2}, {"samples": 50, "on": "log_z"}),
        (JOBS["spin smc"], {"samples": 100}, {"rel_error": 0.02}),
        (TWO_INTEGRALS, {"rel_error": 1e-3}, {"rel_error": 1e-5, "on": "narrow"}),
        (TWO_INTEGRALS, {"samples": 5000}, {"rel_error": 1e-5, "on": "narrow"}),
        (RARE, {"rel_error": 0.05}, {"rel_error": 0.005}),
        (PROCESS, {"samples": 100}, {"rel_error": 0.01}),
        (FILTER, {"samples": 100}, {"rel_error": 0.003}),
        (OPTIMIZE, {"abs_error": 0.1, "samples": 200}, {"abs_error": 1e-13, "samples": 200}),
    ],
)
@pytest.mark.slow
def test_another_kind_of_rule(job, first, second):
    assert_extends(job, first, second)


def test_extending_takes_no_estimate_away():
    fold, _ = fold_job({**JOBS["rosenbluth"], "stop": {"samples": 100, "on": "mean_contacts"}})
    assert "mean_contacts" in extend_job(fold, {"samples": 5000}).estimates


def test_a_rule_that_is_already_met_costs_nothing():
    fold, result = fold_job({**TWO_INTEGRALS, "integrand": "cos(sum(x))", "stop": {"samples": 50_001}})
    chunks = fold.state.index
    assert result.diagnostics.reliable
    assert extend_job(fold, {"rel_error": 0.1}).estimates == result.estimates
    assert fold.state.index == chunks
