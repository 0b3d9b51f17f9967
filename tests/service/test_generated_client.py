"""A client generated from the schema, which like most such clients sends every default."""

import asyncio
import importlib
import json
import subprocess
import sys
from pathlib import Path

import attrs
import pytest

from service.api.app import bare_app
from service.errors import ApiError
from service.jobs.intake import Intake
from tests.service.support import QUICK
from workers.examples import example_files
from workers.limits import Limits

SCHEMA = bare_app().openapi()
COMPONENTS = SCHEMA["components"]["schemas"]
KINDS = {kind: ref.rpartition("/")[2] for kind, ref in COMPONENTS["JobSpec"]["discriminator"]["mapping"].items()}


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    """Imports a module of the generated package."""
    folder = tmp_path_factory.mktemp("generated")
    (folder / "schema.json").write_text(json.dumps(SCHEMA))
    (folder / "config.json").write_text('{"post_hooks": []}')
    options = ["--path", "schema.json", "--config", "config.json", "--meta", "none", "--output-path", "generated"]
    generator = Path(sys.executable).with_name("openapi-python-client")
    run = subprocess.run([generator, "generate", *options, "--fail-on-warning"], cwd=folder, capture_output=True)
    assert run.returncode == 0, (run.stdout + run.stderr).decode()
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield lambda name: importlib.import_module(f"generated.{name}")


def as_constructed(model):
    """With the defaults that its constructor would have given it."""
    if attrs.has(type(model)):
        for field in attrs.fields(type(model)):
            value = getattr(model, field.name)
            setattr(model, field.name, field.default if type(value).__name__ == "Unset" else as_constructed(value))
    return model


def job_model(generated, job):
    return as_constructed(getattr(generated("models"), KINDS[job["kind"]]).from_dict(job))


def methods(kind):
    """Each method by its name alone, and with each of its switches turned."""
    for name, reference in COMPONENTS[KINDS[kind]]["properties"]["method"]["anyOf"][1]["discriminator"][
        "mapping"
    ].items():
        yield {"name": name}
        for option, field in COMPONENTS[reference.rpartition("/")[2]]["properties"].items():
            if isinstance(field.get("default"), bool):
                yield {"name": name, option: not field["default"]}


def refusal(job):
    async def check():
        intake = Intake(Limits())
        await intake.accept(await intake.parse(json.dumps(job).encode()), None)

    try:
        return asyncio.run(check())
    except ApiError as error:
        return error.problem.detail


@pytest.mark.parametrize("name", example_files())
def test_defaults_change_no_job_s_acceptance(generated, name):
    job = json.loads(example_files()[name].read_text())
    assert refusal(job_model(generated, job).to_dict()) is None
    for method in methods(job["kind"]):
        named = {**job, "method": method}
        if refusal(named) is None:
            assert refusal(job_model(generated, named).to_dict()) is None, method


def test_a_job_s_whole_life(generated, service):
    models = generated("models")

    def call(operation, *arguments, **options):
        reply = generated(f"api.{operation}").sync_detailed(*arguments, client=client, **options)
        assert reply.status_code < 300, reply.content
        return reply.parsed

    with generated("client").Client(service.url, httpx_args={"trust_env": False}, timeout=90) as client:
        job = call("jobs.submit_job", body=job_model(generated, QUICK), prefer="wait=60")
        assert (job.status, job.result.samples) == ("succeeded", 50_000)

        more = as_constructed(models.Extension.from_dict({"stop": {"samples": 80_000}}))
        job = call("jobs.extend_job", job.id, body=more, prefer="wait=60")
        assert (job.status, job.result.samples) == ("succeeded", 80_000)
        # The time is counted from the extension, or a job that had run for a minute could not go on.
        assert job.to_dict()["spec"]["stop"]["seconds"] > 60

        assert job.id in [listed.id for listed in call("jobs.list_jobs").jobs]
        table = call("outputs.get_table", job.id, "estimates")
        header = call("outputs.get_table_csv", job.id, "estimates").splitlines()[0]
        assert header.lstrip("\ufeff").split(",") == list(table.to_dict()["columns"])
        call("jobs.delete_job", job.id)

        sweep = models.SweepSpec.from_dict({"job": QUICK, "over": {"/steps": [5, 6]}})
        sweep = call("sweeps.submit_sweep", body=sweep, prefer="wait=60")
        assert (sweep.status, sweep.counts.succeeded) == ("succeeded", 2)
