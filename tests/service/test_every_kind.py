"""Rules that hold for all the kinds of job that take expressions."""

import pytest

from tests.support import assert_close, run_job
from workers.errors import SpecError
from workers.kinds import parse_job
from workers.limits import Limits

X = {"x": "normal(0, 1)"}
CHAIN = {"initial": X, "transition": {"x": "normal(prev(x), 1)"}}
JOBS = {
    "integral": {"variables": X, "integrand": "x"},
    "rare_event": {"variables": X, "event": "x > 3"},
    "optimize": {"variables": X, "minimize": "x^2"},
    "posterior": {"model": {"type": "density", "variables": X}},
    "partition_function": {"model": {"type": "ising", "shape": [4], "beta": 1}, "data": {"x": 1}},
    "process": {**CHAIN, "steps": 3, "value": "x"},
    "filter": {**CHAIN, "observe": {"y": "normal(x, 1)"}, "data": {"y": [1, 2]}},
}


def build(kind, **fields):
    return parse_job({"kind": kind, **JOBS[kind], **fields}).problem(Limits())


@pytest.mark.parametrize("kind", JOBS)
@pytest.mark.parametrize("text", ["1 + nothing", "sin(x, 2)", "normal(x, -1)", "1 +"])
def test_a_mistake_in_an_unused_definition_is_refused(kind, text):
    with pytest.raises(SpecError, match="column") as caught:
        build(kind, define={"alias": "spare", "spare": text})
    assert caught.value.pointer == "/define/spare"


@pytest.mark.parametrize("kind", JOBS)
def test_sound_unused_definitions_are_accepted(kind):
    timed = {"change": "(x - prev(x)) * t"} if kind in ("process", "filter") else {}
    build(kind, define={"alias": "law", "law": "normal(x, 1)", "pair": "[x, 2]", **timed})


def test_the_primary_is_first_in_the_alphabet_whatever_its_case():
    variables = {"N": "normal(5, 1)", "alpha": "normal(2, 1, size=11)"}
    for job, primary in (
        ({"kind": "integral", "variables": variables, "integrand": {"N": "N", "mean": "mean(alpha)"}}, "mean"),
        ({"kind": "posterior", "model": {"type": "density", "variables": variables}}, "alpha[0]"),
    ):
        result = run_job({**job, "stop": {"samples": 5000}})
        assert result.primary == primary
        assert_close(result, {primary: 2, "N": 5})


@pytest.mark.parametrize("kind", ["integral", "rare_event", "process", "filter"])
def test_an_empty_proposal_is_no_proposal(kind):
    assert build(kind, proposal={}).method == build(kind).method
