import pytest

from benchmarks.harness import Service, eventually
from tests.service.support import ENDLESS, QUICK, problem


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    limits = {"max_body_bytes": 1000, "max_queue": 2, "max_streams": 1, "max_dimensions": 25, "max_seconds": 700}
    with Service(tmp_path_factory.mktemp("tight"), None, retention_days=2 / 86_400, **limits) as service:
        yield service


def test_a_large_body_is_refused_whether_or_not_its_length_is_declared(tight):
    for content in (b" " * 1001, iter([b" " * 600] * 2)):
        assert "1,000 bytes" in problem(tight.http.post("/v1/jobs", content=content), 413)["detail"]


def test_limits_on_jobs_are_settings(tight):
    wide = {"kind": "integral", "variables": {"x": "normal(0, 1, size=26)"}, "integrand": "sum(x)"}
    assert "25" in problem(tight.http.post("/v1/jobs", json=wide), 422)["detail"]
    assert "700" in problem(tight.http.post("/v1/jobs", json={**QUICK, "stop": {"seconds": 701}}), 422)["detail"]


def test_a_full_queue_and_too_many_streams_ask_for_patience(tight):
    jobs = [tight.submit(ENDLESS) for _ in range(2)]
    stream = tight.events(jobs[0])
    next(stream)
    for reply in (tight.http.post("/v1/jobs", json=QUICK), tight.http.get(f"/v1/jobs/{jobs[1]['id']}/events")):
        problem(reply, 429)
        assert int(reply.headers["retry-after"]) > 0
    for job in jobs:
        tight.http.delete(f"/v1/jobs/{job['id']}")
    assert list(stream)[-1]["event"] == "end"
    eventually(lambda: tight.metric("reweigh_streams_open") == 0)
    assert list(tight.events(tight.submit(QUICK)))[-1]["data"]["status"] == "succeeded"


def test_only_ended_jobs_expire(tight):
    older, ended = tight.submit(ENDLESS), tight.run(QUICK)
    eventually(lambda: tight.http.get(f"/v1/jobs/{ended['id']}").status_code == 404)
    assert tight.get(older)["status"] == "running"
    tight.http.delete(f"/v1/jobs/{older['id']}")
