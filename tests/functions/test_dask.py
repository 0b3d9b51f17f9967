"""Functions on a real Dask cluster."""

import pytest

from tests.functions.support import MODELS, PLANE, mean_of, run_with
from tests.service.test_dask import cluster  # noqa: F401


@pytest.mark.slow
def test_a_cluster_gives_the_same_bits_and_outlives_a_crash(cluster, start_service):  # noqa: F811
    cluster.scheduler()
    worker = cluster.worker(threads=2)
    service = start_service(dask=cluster.address, functions=MODELS)
    assert "The function crashes crashed" in service.run(mean_of("crashes(x)"))["error"]["detail"]
    job = {**PLANE, "seed": 1, "stop": {"evaluations": 2500, "seconds": 300}}
    result, expected = service.run(job)["result"], run_with(job).model_dump(mode="json")
    assert (result["estimates"], result["evaluations"]) == (expected["estimates"], 2500)
    assert worker.poll() is None
