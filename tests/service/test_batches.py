"""A batch of jobs that run by the clock, on a real service."""

from tests.service.support import QUICK


def test_a_batch_ends_in_order_and_a_short_job_passes_it(start_service):
    service = start_service(workers=2)
    service.run(QUICK)
    job = {"kind": "integral", "method": "plain", "variables": {"x": "normal(0, 1)"}, "integrand": "x^2"}
    batch = [service.submit({**job, "stop": {"seconds": 1}}) for _ in range(60)]
    urgent = service.submit({**job, "stop": {"seconds": 1}, "priority": "high"})
    assert service.run(QUICK)["status"] == "succeeded"
    assert [service.wait(each)["status"] for each in (batch[0], urgent)] == ["succeeded"] * 2
    assert all(service.get(each)["status"] in ("queued", "running") for each in batch[30:])
