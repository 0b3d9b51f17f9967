"""Sweeps on a real service."""

import csv
import io
import json

import pytest

from benchmarks.harness import eventually
from service.schemas import Sweep
from tests.service.support import ENDLESS, QUICK, bits, problem

WAIT = {"Prefer": "wait=60"}
MOMENT = {
    "kind": "integral",
    "variables": {"x": "normal(m, 1)"},
    "integrand": "x^2",
    "data": {"m": 0},
    "method": "plain",
    "seed": 3,
    "stop": {"samples": 5000},
}


def post(service, body, **headers):
    return service.http.post("/v1/sweeps", json=body, headers=headers)


def run(service, body):
    reply = post(service, body, **WAIT)
    assert reply.status_code == 202, reply.text
    return reply.json()


def results(service, sweep):
    return service.http.get(f"/v1/sweeps/{sweep['id']}/results").json()["columns"]


def events(service, sweep):
    path = f"/v1/sweeps/{sweep['id']}/events"
    with service.http.stream("GET", path, headers={"Accept": "application/jsonl"}) as reply:
        yield from map(json.loads, reply.iter_lines())


def test_a_grid_gives_a_row_for_each_point_with_the_known_answer(service):
    reply = post(service, {"job": MOMENT, "over": {"/data/m": [0, 1, 2], "/stop/samples": [5000, 9000]}}, **WAIT)
    sweep = Sweep.model_validate_json(reply.content)
    assert (reply.status_code, reply.headers["location"]) == (202, f"/v1/sweeps/{sweep.id}")
    assert (sweep.status, sweep.total, sweep.counts.succeeded) == ("succeeded", 6, 6)
    assert service.http.get(reply.headers["location"]).json() == reply.json()
    table = results(service, reply.json())
    assert list(table) == ["/data/m", "/stop/samples", "job", "status", "reliable", "integral", "integral_std_error"]
    assert (table["/data/m"], table["/stop/samples"]) == ([0, 0, 1, 1, 2, 2], [5000, 9000] * 3)
    for m, value, error in zip(table["/data/m"], table["integral"], table["integral_std_error"], strict=True):
        assert abs(value - (1 + m**2)) < 4 * error < 0.3
    for path in ("results?format=csv", "results.csv"):
        header, *rows = csv.reader(io.StringIO(service.http.get(f"/v1/sweeps/{sweep.id}/{path}").text))
        assert (header, [float(row[5]) for row in rows]) == (list(table), table["integral"])


def test_each_point_is_an_ordinary_job_with_its_own_seed(service):
    unseeded = {name: value for name, value in QUICK.items() if name != "seed"}
    sweep = run(service, {"job": unseeded, "points": [{}, {}, {"/steps": 5, "/seed": 11}]})
    table = results(service, sweep)
    jobs = [service.get({"id": job_id}) for job_id in table["job"]]
    assert table["/steps"] == [None, None, 5]
    assert len({job["spec"]["seed"] for job in jobs} | {sweep["spec"]["job"]["seed"]}) == 4
    assert (jobs[2]["spec"]["seed"], jobs[2]["sweep"]) == (11, sweep["id"])
    assert bits(service.run(jobs[0]["spec"])) == bits(jobs[0]) != bits(jobs[1])
    assert results(service, run(service, sweep["spec"]))["z"] == table["z"]
    listed = service.http.get("/v1/jobs", params={"sweep": sweep["id"]}).json()["jobs"]
    assert listed == jobs[::-1]
    assert {job["sweep"] for job in service.http.get("/v1/jobs?sweep=none&spec=false").json()["jobs"]} == {None}


def test_points_may_use_different_tables_and_have_different_estimates(service):
    tables = [service.http.post("/v1/datasets", content=f"y\n{y}\n{y}\n").json()["id"] for y in (1, 5)]
    job = {**MOMENT, "integrand": "sum(y) + x", "dataset": tables[0]}
    points = [{}, {"/dataset": tables[1]}, {"/integrand": {"job": "x + sum(y)"}}]
    table = results(service, run(service, {"job": job, "points": points}))
    assert [value and round(value) for value in table["integral"]] == [2, 10, None]
    assert [value and round(value) for value in table["job_"]] == [None, None, 2]


@pytest.mark.parametrize(
    ("body", "pointer", "words"),
    [
        ({"over": {"/steps": [5, -1]}}, "/over/~1steps", "Point 1: /steps = -1"),
        ({"points": [{"/steps": 5}, {"/stpes": 6}]}, "/points/1/~1stpes", "did you mean 'steps'"),
        ({"job": {**QUICK, "betta": 1}, "over": {"/steps": [5]}}, "/job/betta", "Unknown field"),
        ({"job": {**QUICK, "seed": "x"}, "over": {"/steps": [5]}}, "/job/seed", "whole number"),
        ({"job": {**MOMENT, "dataset": "none"}, "points": [{}]}, "/job/dataset", "no dataset"),
        ({"over": {"steps": [5]}}, "/over/steps", "such as '/steps'"),
        ({"over": {"/steps/a": [5]}}, "/over/~1steps~1a", "needs an object"),
        ({"job": {**MOMENT, "data": {"m": [1]}}, "over": {"/data/m/1": [5]}}, "/over/~1data~1m~11", "1 elements"),
        ({"over": {"/a" * 5000: [5]}}, None, "deeper"),
        ({"over": {"/steps": []}}, "/over/~1steps", "at least 1"),
        ({"over": {"/steps": [5]}, "points": [{}]}, "", "either"),
        ({}, "", "either"),
        ({"over": {"/steps": [5] * 101, "/beta": [0] * 100}}, "/over", "10,100 points"),
        ({"over": {f"/data/v{i}": [0] * 1000 for i in range(50)}}, "/over", "the limit is 10,000"),
        ({"points": [{}] * 10_001}, "/points", "10000"),
    ],
    ids=range(15),
)
def test_a_bad_sweep_is_refused_whole_at_the_value_at_fault(service, body, pointer, words):
    before = service.metric("reweigh_jobs_submitted_total")
    error = problem(post(service, {"job": QUICK, **body}), 422)["errors"][0]
    assert pointer in (None, error["pointer"])
    assert words in error["detail"]
    assert service.metric("reweigh_jobs_submitted_total") == before


def test_a_failed_point_fails_the_sweep_and_spares_the_rest(service):
    sweep = run(service, {"job": MOMENT, "over": {"/integrand": ["x", "log(x)"]}})
    assert (sweep["status"], results(service, sweep)["status"]) == ("failed", ["succeeded", "failed"])
    extended = service.http.post(f"/v1/sweeps/{sweep['id']}/extend", json={"stop": {"samples": 6000}}, headers=WAIT)
    assert extended.json()["counts"] == sweep["counts"]


def test_an_idempotency_key_makes_one_sweep(service):
    body = {"job": {**QUICK, "seed": None}, "over": {"/steps": [3, 4]}, "label": "Once 100%"}
    first, again = (post(service, body, **{"Idempotency-Key": key}).json() for key in ("s", '"s"'))
    assert (first["id"], first["spec"]) == (again["id"], again["spec"])
    other = post(service, {**body, "label": "x"}, **{"Idempotency-Key": "s"})
    assert "different sweep" in problem(other, 422)["detail"]
    listed = service.http.get("/v1/sweeps", params={"label": "once 100%", "spec": False}).json()
    assert [(sweep["id"], "spec" in sweep) for sweep in listed["sweeps"]] == [(first["id"], False)]


def test_an_extended_sweep_has_the_bits_of_one_that_never_stopped(service):
    def sweep(rel_error):
        return {"job": {**QUICK, "stop": {"rel_error": rel_error}}, "over": {"/steps": list(range(10, 22))}}

    loose = run(service, sweep(0.02))
    *progress, end = events(service, loose)
    assert ([event["event"] for event in progress], end["event"], end["data"]) == (["progress"], "end", loose)
    path = f"/v1/sweeps/{loose['id']}"
    assert service.http.get(f"{path}/events", headers={"Last-Event-ID": str(end["id"])}).status_code == 204
    for stop, pointer in (({"on": "nothing"}, "/stop/on"), ({"seconds": 1e-9}, "/stop/seconds")):
        assert problem(service.http.post(f"{path}/extend", json={"stop": stop}), 422)["errors"][0]["pointer"] == pointer

    tight = service.http.post(f"{path}/extend", json={"stop": {"rel_error": 0.004}})
    assert (tight.status_code, tight.json()["spec"]) == (202, sweep(0.004))
    ids = [event["id"] for event in events(service, loose)]
    assert end["id"] < ids[0] <= ids[-2] < ids[-1]
    assert results(service, loose)["z"] == results(service, run(service, sweep(0.004)))["z"]


def test_cancelling_keeps_partial_results_and_deleting_removes_the_points(service):
    sweep = post(service, {"job": ENDLESS, "over": {"/steps": list(range(10, 40))}}).json()
    path = f"/v1/sweeps/{sweep['id']}"
    eventually(lambda: results(service, sweep).get("z", [None])[0])
    problem(service.http.post(f"{path}/extend", json={"stop": {"samples": 1}}), 409)
    cancelled = service.http.post(f"{path}/cancel").json()
    assert (cancelled["status"], cancelled["counts"]["cancelled"]) == ("cancelled", 30)
    table = results(service, sweep)
    assert (table["z"][0] > 0, table["z"][-1]) == (True, None)

    assert service.http.delete(f"/v1/jobs/{table['job'][1]}").status_code == 204
    assert service.http.post(f"{path}/extend", json={"stop": ENDLESS["stop"]}).json()["total"] == 29
    stream = events(service, sweep)
    next(stream)
    assert service.http.delete(path).status_code == 204
    assert list(stream)[-1]["data"]["status"] == "cancelled"
    for gone in (path, f"{path}/results", f"{path}/events", f"/v1/jobs/{table['job'][0]}"):
        problem(service.http.get(gone), 404)
    assert service.metric("reweigh_jobs_queued") == service.metric("reweigh_jobs_running") == 0


@pytest.mark.slow
def test_ten_thousand_points_take_one_place_in_the_queue_and_little_memory(start_service):
    service = start_service(max_queue=2)
    service.run(QUICK)
    before = service.mebibytes()
    sweep = post(service, {"job": ENDLESS, "over": {"/steps": list(range(10, 110)), "/label": ["a"] * 100}}).json()
    assert sweep["total"] == 10_000
    assert service.run(QUICK)["status"] == "succeeded"
    service.submit(ENDLESS)
    problem(post(service, {"job": QUICK, "points": [{}]}), 429)
    assert service.mebibytes() - before < 40
    assert service.http.post(f"/v1/sweeps/{sweep['id']}/cancel").json()["counts"]["cancelled"] == 10_000
    assert len(results(service, sweep)["job"]) == 10_000


@pytest.mark.slow
def test_a_sweep_survives_sigkill_with_the_same_bits(service, start_service):
    body = {"job": {**QUICK, "stop": {"samples": 100_000}}, "over": {"/steps": list(range(10, 40))}}
    first = start_service()
    sweep = post(first, body).json()
    eventually(lambda: first.http.get(f"/v1/sweeps/{sweep['id']}").json()["counts"]["succeeded"])
    first.process.kill()
    second = start_service()
    assert list(events(second, sweep))[-1]["data"]["status"] == "succeeded"
    assert second.metric("reweigh_jobs_ended_total") > 0
    assert results(second, sweep)["z"] == results(service, run(service, body))["z"]
