"""Functions in a real service, on the command line and in a script."""

import json
import re
import subprocess
import sys

import psutil
import pytest

import reweigh
from benchmarks.harness import ROOT, Service, eventually
from tests.functions.support import MODELS, PLANE, mean_of, run_with


@pytest.fixture(scope="module")
def calls_log(tmp_path_factory):
    return tmp_path_factory.mktemp("functions") / "calls"


@pytest.fixture(scope="module")
def service(calls_log):
    environment = {"CALLS_LOG": str(calls_log)}
    with Service(calls_log.parent, environment, workers=2, functions=MODELS, max_stall_seconds=2) as started:
        yield started


def test_functions_are_listed_without_their_code_or_place(service):
    reply = service.http.get("/v1/functions")
    plane = next(each for each in reply.json()["functions"] if each["name"] == "plane")
    assert plane["parameters"] == [{"name": "x", "shape": [10]}]
    assert (plane["shape"], plane["cost"], plane["description"]) == ([], 1e-3, "Negative five standard deviations out.")
    assert "models.py" not in reply.text


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("raises", r"raised ValueError \(the mesh is inverted\) at x = [1-9]"),
        ("undefined", r"returned NaN at x = [1-9]"),
        ("too_wide", r"returned the shape \(\d+, 2\) instead of \(\d+,\).* at x = "),
        ("forgets", r"returned None instead of real numbers at x = "),
        ("crashes", r"crashed \(signal 11, .*\) at x = [1-9]"),
        ("exits", r"raised SystemExit \(3\) at x = [1-9]"),
        ("hangs", r"gave no answer in 1 seconds at x = [1-9]"),
    ],
)
def test_a_failure_names_the_function_and_a_point_and_costs_no_worker(service, calls_log, name, message):
    bystander = service.submit(mean_of("length([x, x])", samples=100))
    error = service.run({**mean_of("d"), "define": {"d": f"{name}(x)"}})["error"]
    assert error["status"] == 422
    assert re.search(f"The function {name} {message}", error["detail"]), error
    assert service.wait(bystander)["status"] == "succeeded"
    assert "worker ended" not in service.log or "no longer" in service.log
    if name == "hangs":
        child = int(calls_log.with_suffix(".child").read_text())
        eventually(lambda: not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie", 20)


def test_a_function_that_waits_is_not_a_stalled_worker(service):
    assert service.run(mean_of("waits(x)", samples=1))["result"]["evaluations"] == 1
    assert "hung" not in service.log


@pytest.mark.slow
def test_a_changed_function_does_not_resume_and_one_that_is_gone_fails(start_service, tmp_path):
    def serving(text):
        (tmp_path / "mine.py").write_text(f"import reweigh\n@reweigh.function\n{text}")
        return start_service(functions=tmp_path / "mine.py")

    def extended(service):
        return service.http.post(f"/v1/jobs/{job['id']}/extend", json={"stop": {"samples": 300}})

    first = serving("def f(x): return x")
    job = first.run(mean_of("f(x)"))
    first.stop()
    changed = serving("def f(x): return x + 100")
    extended(changed).raise_for_status()
    result = changed.wait(job)["result"]
    assert (round(result["estimates"]["integral"]["value"]), result["evaluations"]) == (100, 300)
    changed.stop()
    assert "unknown function 'f'" in extended(serving("def g(x): return x")).text


@pytest.mark.slow
def test_the_command_line_keeps_what_functions_print_out_of_its_output():
    command = [sys.executable, "-m", "reweigh", "run", "-", "--json", "--functions", "tests.functions.models"]
    job = json.dumps(mean_of("length([x, x])", evaluations=400))
    done = subprocess.run(command, input=job, capture_output=True, text=True, cwd=ROOT, check=False)
    assert json.loads(done.stdout)["result"]["evaluations"] == 400
    assert "no part of a result" in done.stderr


@pytest.mark.slow
def test_a_private_service_takes_closures():
    offset = 7

    def shifted(x):
        return x + offset

    with reweigh.local(1, functions=[shifted]) as client:
        result = client.run(mean_of("shifted(x) - x", evaluations=100))
        assert [each["name"] for each in client.functions()] == ["shifted"]
    assert (result.value, result.evaluations) == (pytest.approx(7), 100)


@pytest.mark.parametrize("stop", [{"rel_error": 0.08, "evaluations": 8000}, {"evaluations": 2777}])
def test_workers_evaluate_just_the_points_that_are_counted_and_each_once(service, calls_log, stop):
    calls_log.write_text("")
    job = service.run({**PLANE, "seed": 1, "stop": stop})
    points, result = calls_log.read_text().splitlines(), job["result"]
    assert len(points) == len(set(points)) == result["evaluations"] <= stop["evaluations"]
    assert result["estimates"] == run_with({**PLANE, "stop": stop}).model_dump(mode="json")["estimates"]
    history = service.http.get(f"/v1/jobs/{job['id']}/tables/history").json()["columns"]
    assert history["evaluations"][0] < result["evaluations"] / 4
