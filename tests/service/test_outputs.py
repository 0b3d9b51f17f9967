import csv
import io
import json
from itertools import pairwise

import pytest

from benchmarks.harness import eventually
from service.api.csv_export import to_csv
from service.jobs.history import MOST_RESULTS, History
from service.jobs.tabulation import history_table
from tests.service.support import ENDLESS, MEDIUM, QUICK, first_estimate, problem


def sse(service, job, **headers):
    reply = service.http.get(f"/v1/jobs/{job['id']}/events", headers=headers)
    assert reply.headers["content-type"].startswith("text/event-stream")
    return [dict(line.split(": ", 1) for line in block.split("\n")) for block in reply.text.split("\n\n") if block]


def test_a_stream_gives_rising_estimates_and_then_the_job(service):
    job = service.submit({**MEDIUM, "label": "a\n\nevent: end\u2028"})
    *estimates, end = sse(service, job)
    results = [json.loads(event["data"]) for event in estimates]
    assert {event["event"] for event in estimates} == {"estimate"}
    assert [int(event["id"]) for event in estimates] == [result["sequence"] for result in results]
    samples = [result["samples"] for result in results]
    assert len(samples) > 2
    assert samples == sorted(set(samples))
    assert (end["event"], json.loads(end["data"])) == ("end", service.get(job))
    assert [event["data"] for event in service.events(job)] == [*results, service.get(job)]
    assert results[-1] == service.get(job)["result"]


def test_a_stream_resumes_after_the_last_event_seen(service):
    job = service.run(QUICK)
    events = sse(service, job)
    for seen in (0, len(events) - 2):
        assert sse(service, job, **{"Last-Event-ID": events[seen]["id"]}) == events[seen + 1 :]


def test_a_reader_that_stalls_or_vanishes_holds_up_nothing(service):
    job = service.submit(ENDLESS)
    stalled = service.events(job)
    seen = next(stalled)["id"]
    eventually(lambda: service.get(job)["result"]["sequence"] > seen + 5)
    assert service.metric("reweigh_streams_open") == 1
    stalled.close()
    eventually(lambda: service.metric("reweigh_streams_open") == 0)
    service.http.delete(f"/v1/jobs/{job['id']}")


@pytest.mark.parametrize("name", ["history", "series", "draws"])
def test_tables_are_served_while_a_job_runs_and_after_it(service, name):
    job = service.submit(ENDLESS)
    path = f"/v1/jobs/{job['id']}/{name}"
    first_estimate(service, job)
    live = service.http.get(path).json()["columns"]
    service.http.post(f"/v1/jobs/{job['id']}/cancel")
    columns = service.http.get(path).json()["columns"]
    assert list(live) == list(columns) != []
    header, *rows = csv.reader(io.StringIO(service.http.get(path, params={"format": "csv"}).text))
    assert header == list(columns)
    assert [[json.loads(cell or "null") for cell in column] for column in zip(*rows, strict=True)] == [
        *columns.values()
    ]


def test_history_is_bounded_and_keeps_both_ends():
    history = History()
    for sequence in range(1, 2001):
        history.add(sequence, b'{"sequence":%d}' % sequence)
    kept = [sequence for sequence, _ in History(history.stored()).results]
    assert (len(kept), kept[0], kept[-1]) == (MOST_RESULTS, 1, 2000)
    assert max(later - earlier for earlier, later in pairwise(kept)) < 50


def test_an_estimate_named_like_a_column_of_the_history_hides_none(service):
    result = service.run(QUICK)["result"]
    estimates = {name: {"value": i, "std_error": -i, "interval": None} for i, name in enumerate(["samples", "low"], 1)}
    columns = json.loads(history_table(json.dumps({**result, "primary": "samples", "estimates": estimates}).encode()))
    assert (columns["samples"], columns["low"]) == ([50_000], [None])
    assert (columns["samples_"], columns["low_"], columns["low__std_error"]) == ([1], [2], [-2])


def test_csv_starts_no_text_as_a_formula():
    assert to_csv({"=1+1": [-1.5, None], "x": ["@SUM(A1)", "a,b"]}) == "'=1+1,x\r\n-1.5,'@SUM(A1)\r\n,\"a,b\"\r\n"


def test_a_request_from_the_end_s_id_gets_204_until_the_job_is_extended(service):
    job = service.run(QUICK)
    *_, last, end = sse(service, job)
    path = f"/v1/jobs/{job['id']}"
    assert service.http.get(f"{path}/events", headers={"Last-Event-ID": end["id"]}).status_code == 204
    assert sse(service, job, **{"Last-Event-ID": last["id"]}) == [end]

    service.http.post(f"{path}/extend", json={"stop": {"samples": 90_000}})
    *estimates, new_end = sse(service, job, **{"Last-Event-ID": end["id"]})
    assert estimates == [event for event in sse(service, job)[:-1] if int(event["id"]) > int(last["id"])]
    assert json.loads(new_end["data"])["result"]["samples"] == 90_000


def test_tables_are_listed_and_served_by_name(service):
    model = {"type": "density", "variables": {"mu": "normal(3, 2)"}}
    job = service.run({"kind": "posterior", "model": model, "seed": 1, "stop": {"samples": 20_000}})
    path = f"/v1/jobs/{job['id']}"
    names = service.http.get(f"{path}/tables").json()["tables"]
    assert {"estimates", "history", "draws"} <= set(names)
    for name in names:
        assert service.http.get(f"{path}/tables/{name}").json()["columns"]
        assert (
            service.http.get(f"{path}/tables/{name}.csv").text
            == service.http.get(f"{path}/tables/{name}?format=csv").text
        )
    assert service.http.get(f"{path}/tables/draws").json() == service.http.get(f"{path}/draws").json()
    assert "It has estimates, history" in problem(service.http.get(f"{path}/tables/nothing"), 404)["detail"]

    columns = service.http.get(f"{path}/tables/estimates").json()["columns"]
    row = {name: values[columns["name"].index("mu")] for name, values in columns.items()}
    estimate = job["result"]["estimates"]["mu"]
    assert (row["value"], [row["low"], row["high"]], row["reliable"]) == (estimate["value"], estimate["interval"], True)
    assert (row["sd"], row["q0.975"]) == pytest.approx((2, 3 + 1.96 * 2), rel=0.05)
