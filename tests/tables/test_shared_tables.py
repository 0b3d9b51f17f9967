"""Published data sets, uploaded as they are, give their known answers. Runs where `../shared` exists."""

import json
from pathlib import Path

import pytest

from reweigh import Client

SHARED = Path(__file__).parents[3] / "shared"


@pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="The shared data sets are not here.")
@pytest.mark.parametrize(
    ("area", "name", "file"), [("sequential", "nile", "nile.csv"), ("partition", "radiata-pine", "radiata.txt")]
)
def test_known_answer(service, area, name, file):
    (case,) = (case for case in json.loads((SHARED / "cases" / f"{area}.json").read_text()) if case["name"] == name)
    with Client(str(service.url)) as client:
        table = client.upload(SHARED / "data" / file)
        result = client.run(case["job"], data=None, dataset=table, seed=1, stop={"abs_error": 0.02})
    assert result.reliable
    assert abs(result.value - case["expect"]["log_z"]) < 4 * result.std_error + 1e-4
