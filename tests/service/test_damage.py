"""A real service whose store is damaged, full, or being backed up."""

import sqlite3
import zlib
from contextlib import closing

import psutil
import pytest
from typer.testing import CliRunner

from benchmarks.harness import eventually
from reweigh.cli import app
from tests.service.support import ENDLESS, QUICK, bits, first_estimate, problem

LONGER = {**QUICK, "stop": {"samples": 400_000}}


def command(*words):
    return CliRunner().invoke(app, [*map(str, words)])


def sql(service, statement, *values):
    with closing(sqlite3.connect(service.data_dir / "reweigh.sqlite3")) as db, db:
        return db.execute(statement, values).fetchall()


@pytest.mark.slow
def test_a_damaged_checkpoint_restarts_its_job_and_no_other(start_service):
    service = start_service()
    faults = {
        "history = substr(history, 1, 20)": (),
        "history = ?": (zlib.compress(b'{"sequence":1}\n{"seq'),),
        "state = substr(state, 1, 100)": (),
        "state = substr(state, 1, 100), checksum = NULL": (),
        "state = CAST(replace(state, 'samples', 'sbmples') AS BLOB)": (),
        "state = 'text', history = 7": (),
        "sequence = sequence": (),
    }
    expected = bits(service.run(LONGER))
    jobs = [service.run(QUICK) for _ in range(len(faults) + 2)]
    *unfinished, unreadable, ended = jobs
    service.stop()
    for entry, job in enumerate([*unfinished, unreadable], 1):
        spec = "CAST(replace(spec, '50000', '400000') AS BLOB)"
        sql(service, f"UPDATE specs SET spec = {spec} WHERE id = ?", job["id"])
        sql(service, "UPDATE jobs SET status = 'running', finished_at = NULL WHERE id = ?", job["id"])
        sql(service, "INSERT INTO queue VALUES (?, '', 1, ?, 0, 0, 0, NULL, NULL, NULL)", job["id"], entry)
    for job, (change, values) in zip(unfinished, faults.items(), strict=True):
        sql(service, f"UPDATE checkpoints SET {change} WHERE id = ?", *values, job["id"])
    sql(service, "UPDATE specs SET spec = 'lost' WHERE id = ?", unreadable["id"])
    sql(service, "UPDATE checkpoints SET history = x'00' WHERE id = ?", ended["id"])
    checked = command("store", "check", "--data-dir", service.data_dir)
    named = [job["id"] in checked.stdout for job in jobs]
    assert (checked.exit_code, named) == (1, [True, True, True, False, True, True, False, True, True])

    service = start_service()
    for job in unfinished:
        assert bits(service.wait(job)) == expected
    failed = service.http.get(f"/v1/jobs/{unreadable['id']}?spec=false", headers={"Prefer": "wait=60"}).json()
    assert (failed["status"], "damaged" in failed["error"]["detail"]) == ("failed", True)
    assert "reweigh store check" in problem(service.http.get(f"/v1/jobs/{ended['id']}/history"), 503)["detail"]
    assert [event["data"] for event in service.events(ended)] == [ended["result"], ended]
    assert service.http.post(f"/v1/jobs/{ended['id']}/cancel").json() == ended
    again = service.http.post(f"/v1/jobs/{ended['id']}/extend", json={"stop": LONGER["stop"]}).json()
    assert bits(service.wait(again)) == expected
    assert service.http.delete(f"/v1/jobs/{unreadable['id']}").status_code == 204
    assert command("store", "check", "--data-dir", service.data_dir).exit_code == 0


@pytest.mark.slow
def test_a_damaged_page_gives_a_503_and_spares_what_is_on_other_pages(start_service):
    service = start_service()
    job = service.run(QUICK)
    service.stop()
    ((page,),) = sql(service, "SELECT rootpage FROM sqlite_master WHERE name = 'datasets'")
    ((tables_page,),) = sql(service, "SELECT rootpage FROM sqlite_master WHERE name = 'job_tables'")
    with open(service.data_dir / "reweigh.sqlite3", "rb+") as file:
        for number in (page, tables_page):
            file.seek(4096 * (number - 1))
            file.write(b"\xff" * 4096)
    checked = command("store", "check", "--data-dir", service.data_dir)
    assert (checked.exit_code, "reweigh.sqlite3" in checked.stdout) == (1, True)

    service = start_service()
    for reply in (service.http.get(f"/v1/jobs/{job['id']}/series"), service.http.post("/v1/datasets", content="y\n1")):
        assert "damaged" in problem(reply, 503)["detail"]
    assert service.get(job) == job
    assert bits(service.run(QUICK)) == bits(job)
    eventually(lambda: service.metric("reweigh_jobs_ended_total") == 1)
    assert service.metric("reweigh_store_errors_total") >= 2


@pytest.mark.slow
def test_on_a_full_disk_every_reply_tells_the_truth(start_service):
    service = start_service()
    finished, running = service.run(QUICK), service.submit(ENDLESS)
    ending = service.submit({**QUICK, "stop": {"seconds": 1.5}})
    first_estimate(service, running)
    process, unlimited = psutil.Process(service.process.pid), psutil.RLIM_INFINITY
    process.rlimit(psutil.RLIMIT_FSIZE, (0, unlimited))

    refused = service.http.post("/v1/jobs", json=QUICK)
    assert "space" in problem(refused, 503)["detail"]
    assert refused.headers["retry-after"]
    assert "space" in problem(service.http.get("/readyz"), 503)["detail"]
    problem(service.http.post(f"/v1/jobs/{running['id']}/cancel"), 503)
    problem(service.http.delete(f"/v1/jobs/{running['id']}"), 503)
    assert (service.get(running)["status"], "space" in service.get(running)["notice"]) == ("running", True)
    ended = service.wait(ending)
    assert service.http.get("/v1/jobs?status=succeeded").json()["jobs"] == [ended, finished]
    assert [job["id"] for job in service.http.get("/v1/jobs?status=running").json()["jobs"]] == [running["id"]]
    problem(service.http.post(f"/v1/jobs/{ended['id']}/extend", json={"stop": {}}), 503)

    process.rlimit(psutil.RLIMIT_FSIZE, (unlimited, unlimited))
    service.wait_until_ready(30)
    assert service.http.post(f"/v1/jobs/{running['id']}/cancel").json()["status"] == "cancelled"
    statuses = [("succeeded",), ("cancelled",), ("succeeded",)]
    eventually(lambda: sql(service, "SELECT status FROM jobs ORDER BY number") == statuses)
    assert service.get(ended) == ended
    assert sql(service, "PRAGMA integrity_check") == [("ok",)]


@pytest.mark.slow
def test_a_backup_beside_a_running_job_can_be_served(service, start_service, tmp_path):
    finished, running = service.run(QUICK), service.submit(ENDLESS)
    first_estimate(service, running)
    (tmp_path / "data").mkdir()
    backup = ("store", "backup", tmp_path / "data/reweigh.sqlite3", "--data-dir", service.data_dir)
    assert [command(*backup).exit_code for _ in range(2)] == [0, 1]
    assert "sound" in command("store", "check", "--data-dir", service.data_dir).stdout
    service.http.delete(f"/v1/jobs/{running['id']}")
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["reweigh.sqlite3"]

    restored = start_service()
    assert restored.get(finished) == finished
    eventually(lambda: restored.metric("reweigh_chunks_folded_total"))
    assert restored.http.post(f"/v1/jobs/{running['id']}/cancel").json()["result"]["samples"] > 0
    assert "no store" in command("store", "check", "--data-dir", tmp_path / "nothing").stderr


def test_deleting_leaves_no_trace_in_the_files(service):
    def traces():
        content = b"".join(path.read_bytes() for path in service.data_dir.glob("reweigh.sqlite3*"))
        return [word for word in (b"xyzzy", b"31415.926", b"plugh", b"27182.818") if word in content.lower()]

    dataset = service.http.post("/v1/datasets", content="plugh\n" + "27182.818\n" * 500).json()["id"]
    integral = {"kind": "integral", "variables": {"x": "normal(0, 1)"}, "integrand": "x + sum(y) + sum(plugh)"}
    job = {**integral, "label": "Xyzzy", "data": {"y": [31415.926] * 500}, "dataset": dataset}
    sweep = service.http.post("/v1/sweeps", json={"job": job, "points": [{}, {}]}, headers={"Prefer": "wait=60"}).json()
    ended = service.run(job)
    assert len(traces()) == 4
    for path in (f"sweeps/{sweep['id']}", f"datasets/{dataset}", f"jobs/{ended['id']}"):
        assert service.http.delete(f"/v1/{path}").status_code == 204
    assert traces() == []
