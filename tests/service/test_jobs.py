import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from service.schemas import Job
from tests.service.support import BUG, ENDLESS, FAULTY, NAN, QUICK, SPIN, bits, first_estimate, problem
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


def test_headers_may_be_repeated_and_quoted(service):
    def post(key):
        headers = [("Prefer", "respond-async"), ("Prefer", "wait=60"), ("Idempotency-Key", key)]
        return service.http.post("/v1/jobs", json=QUICK, headers=headers)

    first = post('"a \\"b\\""').json()
    assert (first["status"], post('a "b"').json()) == ("succeeded", first)
    assert post(f'"{"k" * 255}"').status_code == 202
    problem(post("k" * 256), 422)


def test_the_spec_can_be_left_out_of_every_reply(service):
    job = service.http.post("/v1/jobs?spec=false", json={**QUICK, "label": "Lean reply"}, headers=WAIT).json()
    assert ("spec" in job, job["kind"], job["label"]) == (False, "saw", "Lean reply")
    path = f"/v1/jobs/{job['id']}"
    assert service.http.get(f"{path}?spec=false").json() == service.http.post(f"{path}/cancel?spec=false").json() == job
    assert service.http.get("/v1/jobs?spec=false&label=LEAN r&reliable=true").json()["jobs"] == [job]
    assert service.http.get("/v1/jobs?label=LEAN r&reliable=false").json()["jobs"] == []
    assert json.loads(service.http.get(f"{path}/events?spec=false").text.rpartition("data: ")[2]) == job
    assert service.get(job) == {**job, "spec": service.get(job)["spec"]}


def test_a_default_time_in_an_extension_means_so_much_more(service):
    schemas = service.http.get("/openapi.json").json()["components"]["schemas"]
    assert "default" not in schemas["NewStop"]["properties"]["seconds"]
    job = service.run(QUICK)
    with closing(sqlite3.connect(service.data_dir / "reweigh.sqlite3")) as db, db:
        db.execute("UPDATE checkpoints SET elapsed_seconds = 100 WHERE id = ?", (job["id"],))
    extended = extend(service, job, samples=60_000, seconds=60, rel_error=None, abs_error=None, on=None).json()
    assert (extended["spec"]["stop"]["seconds"], extended["result"]["samples"]) == (160, 60_000)


@pytest.mark.slow
def test_a_job_that_failed_through_our_fault_can_be_tried_again(service, start_service):
    spec = {**QUICK, "seed": BUG}
    with start_service(environment=FAULTY) as faulty:
        first, second, nan = faulty.run(spec), faulty.run(spec), faulty.run({**ENDLESS, "seed": NAN})
        spinning = faulty.run({**QUICK, "seed": SPIN, "stop": {"seconds": 0.1}})
    assert (first["error"]["status"], spinning["result"]["samples"]) == (500, 0)
    assert spinning["result"]["cpu_seconds"] > 0.05, "The chunk that was cut short counts."

    mended = start_service()
    retried = mended.http.post(f"/v1/jobs/{first['id']}/retry", headers=WAIT).json()
    assert bits(retried) == bits(extend(mended, second, **spec["stop"]).json()) == bits(service.run(spec))
    assert (retried["error"], retried["spec"]) == (None, first["spec"])
    for job in (nan, retried):
        problem(mended.http.post(f"/v1/jobs/{job['id']}/retry"), 409)


@pytest.mark.slow
def test_jobs_that_wait_share_one_table_and_hold_no_memory(start_service):
    service = start_service()
    rows = "\n".join(f"{i / 7:.6f}" for i in range(100_000))
    dataset = service.http.post("/v1/datasets", content=f"y\n{rows}").json()
    assert service.http.get("/v1/datasets").json() == {"datasets": [dataset], "next": None}
    job = {"kind": "integral", "variables": {"x": "normal(0, 1)"}, "integrand": "x + mean(y)", "method": "plain"}
    job |= {"dataset": dataset["id"], "stop": {"seconds": 600}}

    def sizes_after(count):
        for _ in range(count):
            service.submit(job)
        return service.mebibytes(), service.metric("reweigh_store_bytes") / 2**20

    (memory, disk), (later_memory, later_disk) = sizes_after(8), sizes_after(16)
    assert later_memory - memory < 40
    assert later_disk - disk < 6  # The log of writes grows to 4 MiB.
