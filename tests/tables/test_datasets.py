"""Uploaded tables, and jobs that use them."""

from pathlib import Path

import pytest

from service.tables.binding import with_columns

TABLE = "Weights\n\nSite;Dose (mg);u;PI;Type\nKöln;1,5;1;3;7\nGraz;2,5;2;3;b\n".encode("cp1252")
FILES = Path(__file__).parent / "files"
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
    assert (site["levels"], site["first"], site["problem"]) == (["Köln", "Graz"], [0, 1], None)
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
    [("u * sum(type)", "Row 5, column 'Type': 'b' is not a number"), ("u * sum(doses)", "did you mean 'dose'")],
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
    assert post(content=TABLE, params={"header_row": 2**63})[0] == 422


def test_a_definition_over_time_reads_columns_but_has_its_own_t():
    define = {"z": {"initial": "a", "derivative": "-z * t", "times": "ts"}}
    job = with_columns({"define": define, "priority": "high"}, {"a": [1], "ts": [2], "t": [3], "high": [4]})
    assert job["data"] == {"a": [1], "ts": [2]}


def upload(service, name, **options):
    return service.http.post("/v1/datasets", content=(FILES / name).read_bytes(), params=options).json()


def total(service, dataset, expression):
    job = service.run({**JOB, "integrand": expression, "dataset": dataset["id"], "data": {"offset": [10, 1]}})
    return job["result"]["estimates"][job["result"]["primary"]]["value"]


@pytest.mark.parametrize(
    ("name", "options", "expression", "expected"),
    [
        ("no-header-with-stars.csv", {"header_row": 0}, "sum(column_1)", 7610),
        ("no-header.dat", {"header_row": 0}, "sum(column_3 * offset[column_4])", 45.1),
        ("groups.csv", {}, "sum(y * group)", 20),
        ("copyright-footer.txt", {}, "sum(rate)", 2.847),
        ("stars-for-missing.csv", {"missing": ["***", "-999"]}, "annual[1] + feb[2]", -0.22),
        ("category-column.txt", {}, "sum(err * offset[site])", 45.1),
    ],
)
def test_awkward_files_give_all_their_rows(service, name, options, expression, expected):
    dataset = upload(service, name, **options)
    assert dataset["rows"] == 4
    assert total(service, dataset, expression) == pytest.approx(expected)


def test_awkward_files_say_what_is_wrong(service):
    assert all(
        "header_row=0" in upload(service, name)["detail"] for name in ("no-header.dat", "no-header-with-stars.csv")
    )
    assert "(C) 2002" in upload(service, "copyright-footer.txt")["notes"][-1]
    assert "option `missing` as '***'" in upload(service, "stars-for-missing.csv")["details"][3]["problem"]
    dataset = upload(service, "uncomputed-formulas.xlsx")
    job = {**JOB, "integrand": f"sum({dataset['columns'][1]})", "dataset": dataset["id"]}
    assert "formula with no stored result" in service.http.post("/v1/jobs", json=job).json()["detail"]
    assert "does not look like a table" in service.http.post("/v1/datasets", json=JOB).json()["detail"]


def test_a_job_that_uses_no_column_is_warned_even_when_it_is_rebuilt(service, dataset):
    def codes(job):
        return [warning["code"] for warning in job["result"]["diagnostics"]["warnings"]]

    assert codes(service.run({**JOB, "integrand": "u * dose[0]", "dataset": dataset["id"]})) == []
    job = service.run({**JOB, "integrand": "u", "dataset": dataset["id"]})
    assert (codes(job), job["result"]["diagnostics"]["reliable"]) == (["unused_dataset"], True)
    service.http.post(f"/v1/jobs/{job['id']}/extend", json={"stop": {"samples": 5000}}).raise_for_status()
    assert codes(service.wait(job)) == ["unused_dataset"]
