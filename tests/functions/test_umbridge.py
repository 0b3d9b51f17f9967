"""Models behind the real UM-Bridge server."""

import socket
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import httpx
import numpy as np
import pytest

from benchmarks.harness import eventually
from service.functions.catalogue import load_functions
from service.settings import Settings, StartupError
from tests.functions.support import mean_of, run_with
from tests.service.support import bits
from workers.errors import SamplingError
from workers.language import Program, Scope
from workers.language.derivatives import gradient
from workers.limits import Limits
from workers.simulators.meter import metering

pytest.importorskip("umbridge")


class Server:
    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url, self.log = f"http://127.0.0.1:{self.port}", folder / "calls"
        self.start()

    def start(self):
        script = Path(__file__).with_name("umbridge_server.py")
        self.process = subprocess.Popen([sys.executable, script, str(self.port), self.log], stderr=subprocess.DEVNULL)
        eventually(self._answers)

    def close(self):
        self.process.kill()
        self.process.wait()

    def calls(self):
        return self.log.read_text().splitlines() if self.log.exists() else []

    def _answers(self):
        with suppress(httpx.TransportError):
            return httpx.get(f"{self.url}/Info", trust_env=False).is_success


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with closing(Server(tmp_path_factory.mktemp("umbridge"))) as started:
        yield started


@pytest.fixture(scope="module")
def limits(server):
    return Limits().offering(load_functions(Settings(umbridge=[f'{server.url}/#config={{"shift":5}}'])))


def test_inputs_are_arguments_and_outputs_are_joined(limits):
    job = mean_of({"error": "sum(abs(two_parts([x, 2], 3) - [x^2 + 4, 3 * x, 3]))", "shift": "slow(x) - x"}, samples=10)
    result = run_with(job, limits=limits)
    assert result.estimates["error"].value < 1e-14
    assert result.estimates["shift"].value == pytest.approx(5)
    assert result.evaluations == 20


def test_gradients_come_from_the_server(limits):
    scope = Scope.of(limits=limits).with_variables({"x": (2,), "c": ()})
    node = scope.expression("sum([1, 10, 100] * two_parts(2 * x, c))", "/f").node
    program = Program(gradient(node, [scope.graph.input("x", (2,)), scope.graph.input("c", ())]))
    with metering(None, {}):
        by_x, by_c = program({"x": np.array([[1.0], [2.0]]), "c": np.array([3.0])})
    assert by_x.ravel().tolist() == [8 + 60, 16]
    assert by_c.tolist() == [20 + 100]


@pytest.mark.parametrize(
    ("name", "message"),
    [("misshapen", "the error InvalidOutput"), ("broken", "status 500"), ("undefined", "returned NaN")],
)
def test_a_bad_reply_names_the_model_and_a_point(limits, name, message):
    with pytest.raises(SamplingError, match=f"The function {name} .*{message}.* at input = -?\\d"):
        run_with(mean_of(f"{name}(x)"), limits=limits)


def test_a_bad_address_stops_the_start(server):
    for address, message in [("localhost", "http://"), (f"{server.url}#cots=1", "cots"), (f"{server.url}/x", "404")]:
        with pytest.raises(StartupError, match=message):
            load_functions(Settings(umbridge=[address]))


@pytest.mark.slow
def test_a_job_waits_for_its_server_and_keeps_to_the_calls_in_flight(start_service, tmp_path):
    with closing(Server(tmp_path)) as server:
        service = start_service(workers=2, umbridge=f"{server.url}#calls=1&cost=0.01&prefix=my")
        spec = {**mean_of("my_slow(x)", evaluations=150), "seed": 1}
        job = service.submit(spec)
        eventually(lambda: len(server.calls()) > 20)
        server.close()
        assert "The server of my_slow could not be reached" in eventually(lambda: service.get(job).get("notice"))
        assert service.run(mean_of("x"))["status"] == "succeeded"
        server.start()
        job = service.wait(job)
        assert len(server.calls()) - job["result"]["evaluations"] in (0, 1)  # One may have been cut off.
        assert bits(job) == bits(service.run(spec))
        assert {line.split()[0] for line in server.calls()} == {"1"}


@pytest.mark.slow
def test_a_job_that_gave_up_on_its_server_goes_on_when_extended(start_service, tmp_path):
    with closing(Server(tmp_path)) as server:
        service = start_service(umbridge=f"{server.url}#cost=0.01", max_away_seconds=0.5)
        job = service.submit(mean_of("slow(x)", evaluations=200))
        eventually(lambda: len(server.calls()) > 100)
        server.close()
        assert service.wait(job)["error"]["status"] == 502
        server.start()
        service.http.post(f"/v1/jobs/{job['id']}/extend", json={"stop": {"evaluations": 200}}).raise_for_status()
        assert service.wait(job)["result"]["evaluations"] == 200
        assert len(server.calls()) < 220
