"""Which names a job takes from data, as the service and the client each work it out."""

import json

import pytest

from reweigh.encoding import _free_names
from service.tables.names import RESERVED
from service.tables.uses import free_names, renamed
from workers.examples import example_files

RECURRENCE = {"initial": "v0", "transition": "a * y[t - 1] + prev(v)", "length": "len(y)"}
EQUATION = {"initial": "[1, 0]", "derivative": "[-k * z[0], t]", "times": "t"}
MODEL = {"type": "density", "variables": {"a": "normal(m, 1e3, size=n)"}, "observe": {"log(y)": "normal(a, pi)"}}
DRAFTS = [
    ({"label": "x", "define": {"v": RECURRENCE}, "method": {"name": "smc"}}, {"v0", "a", "y"}),
    ({"define": {"z": EQUATION}}, {"k", "t"}),
    ({"kind": "posterior", "model": MODEL}, {"m", "n", "y"}),
    ({"initial": {"x": "x0"}, "transition": {"x": "prev(x) + u[t]"}, "until": "x == top"}, {"x0", "u", "top"}),
    ({"variables": 5, "model": None, "integrand": "θ and 2.e5"}, {"θ"}),
]


@pytest.mark.parametrize(("draft", "names"), DRAFTS)
def test_the_service_and_the_client_find_the_same_names(draft, names):
    assert free_names(draft).keys() == _free_names(draft, ()) - RESERVED == names


@pytest.mark.parametrize("name", example_files())
def test_an_example_uses_just_its_data(name):
    job = json.loads(example_files()[name].read_bytes())
    if "data" in job:
        assert free_names(job).keys() == _free_names(job, ()) - RESERVED == job["data"].keys()


def test_renaming_reaches_observations_and_spares_a_definition_s_own_time():
    job = renamed({"model": MODEL, "define": {"z": EQUATION}}, lambda name, _: name.upper())
    assert job["model"]["observe"] == {"log(Y)": "normal(a, pi)"}
    assert job["define"]["z"] == {**EQUATION, "derivative": "[-K * z[0], t]", "times": "T"}
