import json

import pytest
from pydantic import TypeAdapter

from service.jobs import intake
from tests.service.support import QUICK, bits, problem
from workers.examples import example_files
from workers.kinds import AnyJob
from workers.limits import Limits

WALK = {"kind": "saw", "steps": 5}
INTEGRAL = {"kind": "integral", "variables": {"x": "normal(0, 1)"}, "integrand": "x"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_json_in_any_unicode_encoding_and_content_type(service, encoding):
    body = json.dumps({**QUICK, "label": "θ≤😀"}, ensure_ascii=False).encode(encoding)
    reply = service.http.post("/v1/jobs", content=body, headers={"Content-Type": "application/x-www-form-urlencoded"})
    assert service.wait(reply.json())["spec"]["label"] == "θ≤😀"


def test_letter_case_and_exponents_change_nothing(service):
    loose = service.run({**QUICK, "kind": "SAW", "method": "Rosenbluth", "steps": 2e1, "stop": {"samples": 5e4}})
    plain = service.run(QUICK)
    assert (loose["spec"], bits(loose)) == (plain["spec"], bits(plain))


@pytest.mark.parametrize(
    ("job", "pointer", "words"),
    [
        ({}, "/kind", "required"),
        ({"kind": "integrl"}, "/kind", "did you mean 'integral'"),
        ({"kind": ["saw"]}, "/kind", "saw"),
        ({"knd": "saw", "steps": 5}, "/knd", "did you mean 'kind'"),
        ({"Kind": "saw", "steps": 5}, "/Kind", "did you mean 'kind'"),
        ({"kind": "posterior", "model": {"typ": "density"}}, "/model/typ", "did you mean 'type'"),
        ({"kind": "partition_function", "model": {"shape": [4], "steps": 5}}, "/model/type", "required"),
        ({**WALK, "method": {"nmae": "perm"}}, "/method/nmae", "did you mean 'name'"),
        ({**WALK, "method": 5}, "/method", "a method's name"),
        ({"kind": "saw"}, "/steps", "required"),
        ({**WALK, "stpes": 1}, "/stpes", "did you mean 'steps'"),
        ({**WALK, "saw": 1}, "/saw", "Unknown field"),
        ({**WALK, "a/b~": 1}, "/a~1b~0", "Unknown field"),
        ({**WALK, "steps": True}, "/steps", "integer"),
        ({**WALK, "steps": 10**400}, "/steps", ""),
        ({**WALK, "seed": 2**53}, "/seed", "9007199254740991"),
        ({**WALK, "method": "rosenblut"}, "/method", "did you mean 'rosenbluth'"),
        ({**WALK, "method": {"name": "rosenblut"}}, "/method/name", "did you mean 'rosenbluth'"),
        ({**WALK, "method": {"name": "Rosenbluth", "colour": 1}}, "/method/colour", "Unknown field"),
        ({**WALK, "stop": {"rel_error": float("nan")}}, "/stop/rel_error", "finite"),
        ({**WALK, "stop": {"seconds": 1e9}}, "/stop/seconds", "86400"),
        ({"kind": "partition_function", "model": {"type": "isign"}}, "/model/type", "did you mean 'ising'"),
        ({"kind": "partition_function", "model": {"type": "SAW", "steps": -1}}, "/model/steps", "greater"),
        ({**INTEGRAL, "integrand": "x +"}, "/integrand", "column"),
        ({**INTEGRAL, "integrand": {"a": [1]}}, "/integrand/a", "string"),
        ({**INTEGRAL, "data": {"y": [1, "two"]}}, "/data/y", "number"),
        ({**INTEGRAL, "dataset": "gone"}, "/dataset", "no dataset"),
    ],
)
def test_a_mistake_is_named_at_its_field(service, job, pointer, words):
    (error,) = problem(service.http.post("/v1/jobs", content=json.dumps(job)), 422)["errors"]
    assert error["pointer"] == pointer
    assert words in error["detail"]


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"", 400, "no body"),
        (b"{'kind': 'saw'}", 400, "line 1 column 2"),
        (b'{"label": "caf\xe9"}', 400, "UTF-8"),
        (b'{"label": "\\ud800"}', 400, "JSON"),
        (b'{"kind": "saw", "steps": 1, "steps": 2}', 400, "steps"),
        pytest.param(b"[" * 100_000, 400, "recursion", id="deep"),
        pytest.param(b'{"seed": ' + b"9" * 100_000 + b"}", 400, "range", id="long number"),
        pytest.param(b"[" + b"[]," * 600_000 + b"]", 422, "arrays; the limit", id="many arrays"),
        pytest.param(b"{" + b'"a":1,' * 20_001 + b"}", 422, "keys; the limit", id="many keys"),
        (b"[]", 422, "object"),
        (b'{"kind": "saw", "steps": 1e999}', 422, "/steps"),
    ],
)
def test_a_body_that_is_no_job_is_explained(service, body, status, words):
    assert words in problem(service.http.post("/v1/jobs", content=body), status)["detail"]


def test_other_errors_are_problems_too(service):
    problem(service.http.get("/nowhere"), 404)
    assert "limit" in problem(service.http.get("/v1/jobs?limit=0"), 422)["detail"]
    assert "cursor" in problem(service.http.get("/v1/jobs?cursor=x"), 422)["detail"]
    problem(reply := service.http.put("/v1/jobs"), 405)
    assert reply.headers["allow"] == "GET, POST"


@pytest.mark.parametrize("name", example_files())
def test_the_echo_of_a_job_is_the_same_job(name):
    spec = intake.parse(example_files()[name].read_bytes(), Limits())
    echo = intake.accept(spec, None, Limits()).spec
    again = intake.parse(echo, Limits())
    assert again.model_dump(exclude={"seed"}, warnings=False) == spec.model_dump(exclude={"seed"}, warnings=False)
    assert json.loads(intake.accept(again, None, Limits()).spec) == json.loads(echo)


def test_nulls_in_data_survive_the_echo(service):
    model = {"type": "density", "variables": {"m": "normal(0, 1)"}, "observe": {"y": "normal(m, 1)"}}
    job = {"kind": "partition_function", "model": model, "data": {"y": [1.5, None]}, "method": "importance"}
    ended = service.run({**job, "stop": {"samples": 1000}})
    assert (ended["status"], ended["spec"]["data"]) == ("succeeded", {"y": [1.5, None]})


def test_no_list_in_a_spec_can_give_a_million_errors():
    def unbounded(schema, field):
        if isinstance(schema, dict):
            if schema.get("type") == "list" and not schema.get("fail_fast") and schema.get("max_length", 1e9) > 1e4:
                yield field
            for name, part in schema.items():
                if name != "serialization":
                    is_field = isinstance(part, dict) and part.get("type") == "model-field"
                    yield from unbounded(part, name if is_field else field)
        elif isinstance(schema, list | tuple):
            for part in schema:
                yield from unbounded(part, field)

    assert list(unbounded(TypeAdapter(list[int]).core_schema, "probe")) == ["probe"]
    assert set(unbounded(TypeAdapter(AnyJob).core_schema, "")) == set(), "Annotate these with FailFast()."
