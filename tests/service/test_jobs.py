import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from service.schemas import Job
from tests.service.support import ENDLESS, QUICK, bits, first_estimate, problem
from tests.support import run_job

WAIT = {"Prefer": "wait=60"}


def extend(service, job, **stop):
    return service.http.post(f"/v1/jobs/{job['id']}/extend", json={"stop": stop}, headers=WAIT)


def test_a_job_is_accepted_and_gives_the_known_answer(service):
    reply = service.http.post("/v1/jobs", json={"kind": "saw", "steps": 20, "seed": 1}, headers=WAIT)
    job = Job.model_validate_json(reply.content)
    assert (reply.status_code, reply.headers["location"]) == (202, f"/v1/jobs/{job.id}")
    assert (job.status, job.error, job.result.stop_reason, job.result.progress) == ("succeeded", None, "rel_error", 1)
    assert job.created_at <= job.started_at <= job.finished_at
    estimate = job.result.estimates["mean_squared_extension"]
    assert abs(estimate.value - 72.07654978845405) < 4 * estimate.std_error <= 4 * 0.001 * estimate.value
    assert service.http.get(reply.headers["location"]).json() == reply.json()


def test_the_service_gives_the_bits_of_a_plain_fold(service):
    assert bits(service.run(QUICK)) == bits({"status": "succeeded", "result": run_job(QUICK).model_dump(mode="json")})


def test_a_drawn_seed_is_echoed_and_repeats_the_job(service):
    unseeded = {name: value for name, value in QUICK.items() if name != "seed"}
    first, other = service.run(unseeded), service.run(unseeded)
    assert bits(service.run(first["spec"])) == bits(first) != bits(other)


@pytest.mark.parametrize("stop", [{"samples": 12_345}, {"abs_error": 0.5}, {"rel_error": 0.01}, {"seconds": 0.1}])
def test_each_stop_rule_ends_a_job(service, stop):
    result = service.run({**QUICK, "stop": stop})["result"]
    assert [result["stop_reason"]] == list(stop)
    assert result["samples"] == stop.get("samples", result["samples"])
    assert result["elapsed_seconds"] >= stop.get("seconds", 0)


def test_running_out_of_time_is_a_warning(service):
    diagnostics = service.run({**QUICK, "stop": {"rel_error": 1e-9, "seconds": 0.1}})["result"]["diagnostics"]
    assert diagnostics["reliable"]
    assert [warning["code"] for warning in diagnostics["warnings"]] == ["out_of_time"]


def test_a_short_job_passes_long_ones_and_cancelling_keeps_their_results(service):
    long_jobs = [service.submit(ENDLESS) for _ in range(3)]
    assert service.run(QUICK)["status"] == "succeeded"
    for job in long_jobs:
        first_estimate(service, job)
        cancelled = service.http.post(f"/v1/jobs/{job['id']}/cancel").json()
        assert (cancelled["status"], cancelled["result"]["stop_reason"]) == ("cancelled", "cancelled")
        assert cancelled["result"]["samples"] > 0
        assert service.http.post(f"/v1/jobs/{job['id']}/cancel").json() == cancelled


def test_a_deleted_job_is_gone_from_every_route(service):
    job = service.submit(ENDLESS)
    path, events = f"/v1/jobs/{job['id']}", service.events(job)
    next(events)
    assert service.http.delete(path).status_code == 204
    assert list(events)[-1]["data"]["status"] == "cancelled"
    for route in ("", "/events", "/history", "/series", "/draws"):
        problem(service.http.get(path + route), 404)
    problem(service.http.post(f"{path}/cancel"), 404)
    problem(extend(service, job, samples=1), 404)
    problem(service.http.delete(path), 404)


def test_listing_pages_newest_first_and_filters(service):
    ids = [service.run(QUICK)["id"] for _ in range(3)]
    running = service.submit(ENDLESS)
    first_estimate(service, running)

    def page(**query):
        body = service.http.get("/v1/jobs", params=query).json()
        return [job["id"] for job in body["jobs"]], body["next"]

    newest, cursor = page(limit=2)
    assert newest + page(limit=2, cursor=cursor)[0] == [running["id"], *ids[::-1]]
    assert page(status="succeeded", kind="SAW", limit=3)[0] == ids[::-1]
    assert page(status="running") == ([running["id"]], None)
    assert page(kind="' OR 1=1 --") == ([], None)
    service.http.delete(f"/v1/jobs/{running['id']}")


def test_an_idempotency_key_makes_one_job(service):
    job = {"kind": "saw", "steps": 5, "stop": {"samples": 100}}

    def post(body):
        return service.http.post("/v1/jobs", content=json.dumps(body), headers={"Idempotency-Key": "once"})

    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(post, [job, dict(reversed(job.items()))] * 3))
    assert {reply.status_code for reply in replies} == {202}
    assert len({(reply.json()["id"], reply.json()["spec"]["seed"]) for reply in replies}) == 1
    assert "Idempotency-Key" in problem(post({**job, "steps": 6}), 422)["detail"]


def test_an_extended_job_has_the_bits_of_one_that_never_stopped(service):
    loose = service.run({**QUICK, "stop": {"rel_error": 0.01}})
    tight = extend(service, loose, rel_error=0.002).json()
    assert bits(tight) == bits(service.run({**QUICK, "stop": {"rel_error": 0.002}}))
    assert tight["result"]["sequence"] > loose["result"]["sequence"]
    assert (tight["id"], tight["spec"]["stop"]["rel_error"]) == (loose["id"], 0.002)


def test_extending_counts_in_totals(service):
    job = service.run(QUICK)
    assert extend(service, job, samples=70_001).json()["result"]["samples"] == 70_001
    assert extend(service, job, samples=10).json()["result"]["samples"] == 70_001
    assert problem(extend(service, job, seconds=1e-9), 422)["errors"][0]["pointer"] == "/stop/seconds"
    assert problem(extend(service, job, on="nothing"), 422)["errors"][0]["pointer"] == "/stop/on"


def test_only_an_ended_job_can_be_extended(service):
    job = service.submit(ENDLESS)
    problem(extend(service, job, samples=1), 409)
    service.http.post(f"/v1/jobs/{job['id']}/cancel")
    assert extend(service, job, samples=1000).json()["status"] == "succeeded"


def test_an_empty_idempotency_key_is_no_key(service):
    replies = [service.http.post("/v1/jobs", json=QUICK, headers={"Idempotency-Key": ""}) for _ in range(2)]
    assert [reply.status_code for reply in replies] == [202, 202]
    assert replies[0].json()["id"] != replies[1].json()["id"]
