from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from tests.spins.exact import glass, job, mean_field_potts
from tests.support import assert_close, run_job, warning_codes
from workers.errors import SpecError
from workers.kinds import parse_job
from workers.limits import Limits
from workers.methods.spins import smc


@pytest.mark.parametrize(
    ("model", "pointer"),
    [
        ({}, "/model"),
        ({"sites": 3}, "/model"),
        ({"shape": [3], "sites": 3, "edges": []}, "/model"),
        ({"shape": [2**53] * 3}, "/model/shape"),
        ({"shape": [400, 400], "colors": 200}, "/model/shape"),
        ({"sites": 3, "edges": [[0, 1], [1, 3, 1.0]]}, "/model/edges/1/1"),
        ({"sites": 3, "edges": [[-1, 1]]}, "/model/edges/0/0"),
        ({"sites": 3, "edges": [[0.5, 1, 2]]}, "/model/edges/0/0"),
        ({"sites": 3, "edges": [[0, 1, 1]], "coupling": 2}, "/model/coupling"),
        ({"shape": [3], "beta": -1e300, "coupling": 1e100}, "/model/beta"),
        ({"shape": [3], "field": [1, 2]}, "/model/field"),
        ({"shape": [3], "method": {"name": "flat_histogram", "betas": [1, 1e9]}}, "/method/betas/1"),
        ({"shape": [30, 30], "field": 0.123457, "beta": 9, "method": "flat_histogram"}, "/method"),
        ({"shape": [3], "method": "importance"}, "/method"),
        ({"shape": [3], "method": {"name": "smc", "backend": "numpy"}}, "/method/backend"),
        ({"shape": [100, 100], "method": {"name": "smc", "particles": 10**6}}, "/method/particles"),
    ],
)
def test_mistakes_are_refused_by_field(model, pointer):
    with pytest.raises(SpecError) as refusal:
        parse_job(job(**{"beta": 1, **model})).problem(Limits())
    assert refusal.value.pointer == pointer


@pytest.mark.parametrize(
    "change", [{"shape": [0]}, {"shape": [2] * 4}, {"colors": 1}, {"colors": 3, "field": 1}, {"edges": [[0]]}]
)
def test_the_schema_refuses(change):
    with pytest.raises(ValidationError):
        parse_job(job(**{"shape": [3], "beta": 1, **change}))


def test_a_weak_first_order_transition_is_crossed():
    model, exact = mean_field_potts(colors=3, sites=40, beta=3.0)
    assert_close(run_job(job("smc", error=0.05, **model)), exact)


def test_a_phase_that_cooling_misses_is_flagged(monkeypatch):
    monkeypatch.setattr(smc, "SMC_EFFORT", replace(smc.SMC_EFFORT, longest_chunks=0.5))
    model, exact = mean_field_potts(colors=10, sites=100, beta=5.1)
    result = run_job({**job("smc", **model), "stop": {"samples": 1000}})
    assert result.estimates["energy"].value > exact["energy"] + 20
    assert not result.diagnostics.reliable
    assert "hysteresis" in warning_codes(result)


def test_sis_knows_when_it_cannot_reach_the_ground_states():
    result = run_job({**job("sis", beta=5, **glass(60, 0.3, seed=2)), "stop": {"samples": 5000}})
    assert not result.diagnostics.reliable
    assert "missed_states" in warning_codes(result)


@pytest.mark.parametrize("method", ["sis", "ais", "smc"])
def test_an_energy_that_all_samples_share_keeps_an_error_bar(method):
    energy = run_job(job(method, shape=[6, 6], beta=3)).estimates["energy"]
    assert energy.value == pytest.approx(-72, abs=1e-6)
    assert -72 + 36 * 8 * np.exp(-24) < energy.interval[1] < -71.9
