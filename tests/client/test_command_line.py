import json
import os
import pty
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from reweigh.cli import app

MEAN = {"kind": "integral", "variables": {"u": "uniform(0, 1)"}, "integrand": "u", "method": "plain", "seed": 3}
QUICK, ENDLESS = {**MEAN, "stop": {"samples": 4000}}, {**MEAN, "stop": {"seconds": 100}}
COMMAND = [sys.executable, "-m", "reweigh"]


@pytest.fixture
def reweigh(service):
    def invoke(*arguments, job=None):
        given = job if isinstance(job, str | None) else json.dumps(job)
        return CliRunner().invoke(app, list(map(str, arguments)), given, {"REWEIGH_URL": str(service.url)}, False)

    return invoke


@pytest.mark.parametrize(
    ("job", "code", "stream", "words"),
    [
        (QUICK, 0, "stdout", "Reliable."),
        ({**QUICK, "integrand": "log(u - 0.5)"}, 1, "stderr", "log(u - 0.5)"),
        ({**QUICK, "integrant": "u"}, 2, "stderr", "/integrant"),
        ('{"kind": ', 2, "stderr", "not valid JSON"),
        ('{"kind": "saw", "steps": 3, "steps": 4}', 2, "stderr", "steps"),
        ({**QUICK, "integrand": "1 / u^2"}, 3, "stdout", "warning:"),
    ],
)
def test_exit_codes(reweigh, job, code, stream, words):
    ran = reweigh("run", "-", "--seed", 5, job=job)
    assert ran.exit_code == code
    assert words in getattr(ran, stream)
    assert "\x1b" not in ran.output


def test_mistakes_in_the_command_are_found_before_any_work(reweigh, tmp_path):
    for arguments in (["run", tmp_path / "none.json"], ["run", "-", "--plot", "x.doc"], ["run", "-", "--sheet", "a"]):
        ran = reweigh(*arguments, job=QUICK)
        assert (ran.exit_code, ran.stdout) == (2, "")
    assert reweigh("watch", "unknown").exit_code == 2
    assert reweigh("list", "--url", "ftp://localhost").exit_code == 4


def test_seed_table_and_plot(reweigh, tmp_path):
    table, plot = tmp_path / "doses.csv", tmp_path / "plot.png"
    table.write_text("id;Dose\n1;1.500\n2;2.500\n", "utf-16")
    job = {**QUICK, "integrand": "u * sum(dose)", "label": "$\\bad{$"}
    refused = reweigh("run", "-", "--data", table, job=job)
    assert refused.exit_code == 2
    assert "Row 2, column 'Dose': '1.500' may be 1.5 or 1500" in refused.stderr
    ran = reweigh("run", "-", "--data", table, "--decimal", "point", "--seed", 0, "--json", "--plot", plot, job=job)
    ended = json.loads(ran.stdout)
    estimate = ended["result"]["estimates"]["integral"]
    assert ended["spec"]["seed"] == 0
    assert abs(estimate["value"] - 2) < 4 * estimate["std_error"]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_list_cancel_and_watch(reweigh, service):
    job = service.submit({**ENDLESS, "label": "two\nlines \x1b[2J"})
    next(service.events(job))
    listed = reweigh("list", "--status", "running").stdout
    assert any(line.startswith(job["id"]) and line.endswith(r"two\nlines \x1b[2J") for line in listed.splitlines())
    cancelled, watched = reweigh("cancel", job["id"]), reweigh("watch", job["id"])
    assert (cancelled.exit_code, watched.exit_code) == (0, 130)
    assert "was cancelled" in watched.stdout
    assert watched.stdout == cancelled.stdout
    assert [found["id"] for found in json.loads(reweigh("list", "--limit", 1, "--json").stdout)] == [job["id"]]


def test_examples(reweigh):
    assert "saw" in [line.split()[0] for line in reweigh("examples").stdout.splitlines()]
    assert json.loads(reweigh("examples", "saw").stdout)["kind"] == "saw"
    assert "Did you mean saw?" in reweigh("examples", "sav").stderr


def test_without_a_service_a_terminal_shows_progress_and_ctrl_c_prints_the_partial_result(tmp_path):
    (job := tmp_path / "job.json").write_text(json.dumps(ENDLESS))
    screen, terminal = pty.openpty()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("REWEIGH_")}
    environment |= {"REWEIGH_WORKERS": "1", "TERM": "xterm", "COLUMNS": "120", "PYTHONIOENCODING": "ascii"}
    # A shell starts its background commands with interrupts ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    options = {"stdout": subprocess.PIPE, "stderr": terminal, "env": environment, "start_new_session": True}
    with subprocess.Popen([*COMMAND, "run", job], text=True, **options) as process:
        signal.signal(signal.SIGINT, handler)
        os.close(terminal)
        shown = b""
        while b"integral = 0." not in shown:
            shown += os.read(screen, 4096)
        os.killpg(process.pid, signal.SIGINT)
        printed = process.communicate()[0]
    os.close(screen)
    assert b"%" in shown
    assert process.returncode == 130
    assert printed.startswith("integral = 0.")
    assert "+/-" in printed
    assert "was cancelled" in printed
