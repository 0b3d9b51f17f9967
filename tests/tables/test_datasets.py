"""Uploaded tables, and jobs that use them."""

import pytest

from service.tables.binding import with_columns

TABLE = "Weights\n\nSite;Dose (mg);u;PI;Type\nKöln;1,5;1;3;a\nGraz;2,5;2;3;b\n".encode("cp1252")
JOB = {"kind": "integral", "variables": {"u": "uniform(0, 1)"}, "method": "plain", "stop": {"samples": 2000}, "seed": 1}


@pytest.fixture
def dataset(service):
    reply = service.http.post("/v1/datasets", content=TABLE)
    assert reply.status_code == 201
    assert service.http.get(reply.headers["location"]).json() == reply.json()
    return reply.json()


def test_the_reply_says_how_the_table_was_read(dataset):
    assert (dataset["rows"], dataset["columns"]) == (2, ["site", "dose", "u", "pi_", "type"])
    site, dose = dataset["details"][:2]
    assert dose == {"name": "dose", "header": "Dose (mg)", "missing": 0, "first": [1.5, 2.5], "problem": None}
    assert "Row 4, column 'Site'" in site["problem"]
    assert any("Row 3 was taken as the header" in note for note in dataset["notes"])


def test_a_job_gives_the_same_bits_as_with_inline_data_and_outlives_its_table(service, dataset):
    job = {**JOB, "integrand": "pi * u * sum(Dose)"}
    inline = service.run({**job, "data": {"Dose": [1.5, 2.5]}})
    uploaded = service.run({**job, "dataset": dataset["id"]})
    assert uploaded["result"]["estimates"] == inline["result"]["estimates"]

    path = f"/v1/datasets/{dataset['id']}"
    assert [service.http.request(verb, path).status_code for verb in ("DELETE", "DELETE", "GET")] == [204, 404, 404]
    service.http.post(f"/v1/jobs/{uploaded['id']}/extend", json={"stop": {"samples": 5000}}).raise_for_status()
    assert service.wait(uploaded)["result"]["samples"] == 5000


@pytest.mark.parametrize(
    ("integrand", "detail"),
    [("u * sum(site)", "Row 4, column 'Site': 'Köln' is not a number"), ("u * sum(doses)", "did you mean 'dose'")],
)
def test_a_column_that_cannot_be_used_is_refused_at_its_field(service, dataset, integrand, detail):
    reply = service.http.post("/v1/jobs", json={**JOB, "integrand": integrand, "dataset": dataset["id"]})
    (error,) = reply.json()["errors"]
    assert (reply.status_code, error["pointer"]) == (422, "/integrand")
    assert detail in error["detail"]


def test_only_names_in_expressions_are_taken_for_columns():
    model = {"type": "density", "variables": {"m": "normal(0, 1e1, size=2)"}, "observe": {"y": "normal(mean(m), s)"}}
    text = dict.fromkeys(["density", "size", "mean", "m", "e1", "site"], "not numbers")
    job = with_columns({"label": "site", "model": model, "dataset": "id"}, {"y": [1], "s": [2], "z": [3], **text})
    assert job == {"label": "site", "model": model, "data": {"y": [1], "s": [2]}}


def test_refusals(service):
    def post(**request):
        reply = service.http.post("/v1/datasets", **request)
        return reply.status_code, reply.json()["detail"]

    assert post(content=b"") == (422, "The file is empty.")
    assert post(files={"file": TABLE})[0] == 415
    assert post(content=TABLE, params={"decimal": "dot"})[0] == 422
    assert "Row 9" in post(content=TABLE, params={"header_row": 9})[1]
