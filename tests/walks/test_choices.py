"""What `auto` picks, what is refused, and what is flagged."""

import pytest
from pydantic import ValidationError

from tests.support import assert_close, run_job, warning_codes
from workers.errors import SpecError
from workers.kinds import parse_job
from workers.limits import Limits


def problem(**fields):
    return parse_job({"kind": "saw", **fields}).problem(Limits())


@pytest.mark.parametrize(
    ("fields", "method"),
    [
        ({"steps": 20}, "rosenbluth"),
        ({"steps": 20, "beta": 0.5}, "perm"),
        ({"steps": 200}, "perm"),
        ({"steps": 2000}, "pivot+perm"),
        ({"steps": 2000, "stop": {"on": "log_z"}}, "perm"),
        ({"steps": 2000, "beta": 0.2}, "perm"),
        ({"steps": 2001}, "pivot"),
        ({"steps": 2001, "stop": {"on": "log_z"}}, "perm"),
        ({"steps": 8192, "stop": {"on": "log_z"}}, "joined_halves"),
        ({"steps": 2001, "force": 0.5}, "perm"),
        ({"steps": 60, "beta": 1.0}, "flat_histogram"),
        ({"steps": 1000, "beta": 1.0}, "perm"),
        ({"sequence": "HPPH"}, "flat_histogram"),
        ({"steps": 5000, "torus": 200}, "perm"),
        ({"steps": 5000, "torus": 6000}, "pivot"),
        ({"steps": 5000, "beta": 0.25}, "pivot"),
        ({"steps": 5000, "beta": 0.25, "lattice": "cubic"}, "perm"),
    ],
)
def test_auto(fields, method):
    chosen = problem(**fields)
    assert chosen.method == method
    assert ("log_z" in chosen.estimates) == (method != "pivot")


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({"steps": 25, "torus": 5}, "/steps", "more than 24 steps"),
        ({"steps": 18, "torus": 3, "lattice": "honeycomb"}, "/steps", "18 sites"),
        ({"steps": 20, "torus": 5, "method": "pivot"}, "/method", "'perm'"),
        ({"steps": 500, "beta": 0.6, "method": "pivot"}, "/method", "'perm'"),
        ({"steps": 500, "method": "pivot", "stop": {"on": "z"}}, "/method", "'perm'"),
        ({"steps": 20, "method": {"name": "perm", "backend": "numpy"}}, "/method/backend", "'rosenbluth'"),
        ({"steps": 50_000, "method": {"name": "smc", "particles": 100_000}}, "/method/particles", "memory"),
    ],
)
def test_refusals_say_what_would_work(fields, pointer, words):
    with pytest.raises(SpecError, match=words) as refusal:
        problem(**fields)
    assert refusal.value.pointer == pointer


@pytest.mark.parametrize("method", ["pivot", "ais"])
def test_partition_function_names_a_method_that_counts(method):
    job = {"kind": "partition_function", "model": {"type": "saw", "steps": 20}, "method": method}
    with pytest.raises((SpecError, ValidationError), match="'perm'"):
        parse_job(job).problem(Limits())


def test_no_survivor_is_flagged():
    result = run_job({"kind": "saw", "steps": 200, "method": "naive", "stop": {"samples": 10_000}})
    assert warning_codes(result) == ["no_survivors"]
    assert not result.diagnostics.reliable
    assert result.estimates["mean_squared_extension"].value is None
    assert result.estimates["z"].std_error is None


@pytest.mark.parametrize(
    "fields", [{"steps": 250}, {"steps": 1000}, {"steps": 1000, "lattice": "cubic"}, {"steps": 18, "beta": 30}]
)
def test_degenerate_rosenbluth_is_flagged(fields):
    result = run_job({"kind": "saw", "method": "rosenbluth", "stop": {"samples": 3000}, **fields})
    assert not result.diagnostics.reliable
    assert "'perm'" in result.diagnostics.warnings[0].message


def test_samples_that_happen_to_agree_leave_an_error():
    """Most 6-step honeycomb walks have the same weight, but there are 90 walks and not 96."""
    job = {"kind": "saw", "lattice": "honeycomb", "steps": 6, "method": "rosenbluth", "stop": {"samples": 8}}
    counts = [run_job(job, seed).estimates["z"] for seed in range(20)]
    tied = [count for count in counts if count.value == pytest.approx(96)]
    assert tied
    assert all(count.interval[0] < 90 for count in tied)


@pytest.mark.parametrize("samples", [1, 7, 33])
@pytest.mark.parametrize("method", ["naive", "rosenbluth", "perm", "pivot", "auto"])
def test_few_samples_are_exact(method, samples):
    steps = 400 if method == "auto" else 12
    assert run_job({"kind": "saw", "steps": steps, "method": method, "stop": {"samples": samples}}).samples == samples


def test_stop_on_asks_for_a_further_estimate():
    result = run_job({"kind": "saw", "steps": 3, "stop": {"on": "mean_contacts", "rel_error": 0.005}})
    assert result.estimates["mean_contacts"].std_error <= 0.005 * result.estimates["mean_contacts"].value
    assert_close(result, {"mean_contacts": 8 / 36})
