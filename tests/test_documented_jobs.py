"""Every example, and every job that the docs show, runs and gives an estimate."""

import json
import re
from pathlib import Path

import pytest

from tests.support import run_job

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def shown_jobs():
    for page in PAGES:
        blocks = re.findall(r"```json\n(.*?)```|-d '(\{.*?\})'", page.read_text(), re.DOTALL)
        documents = [json.loads(fenced or quoted) for fenced, quoted in blocks]
        jobs = [document for document in documents if "kind" in document and "dataset" not in document]
        yield from (pytest.param(job, id=f"{page.name}-{number}") for number, job in enumerate(jobs))
    for example in sorted((ROOT / "examples").glob("*.json")):
        yield pytest.param(json.loads(example.read_text()), id=example.name)


@pytest.mark.parametrize("job", list(shown_jobs()))
def test_the_job_runs(job):
    stop = job.get("stop", {"rel_error": 0.001})
    # Five times the error takes a twenty-fifth of the time.
    result = run_job({**job, "stop": {rule: 5 * bound if "error" in rule else bound for rule, bound in stop.items()}})
    assert result.estimates[result.primary].value is not None
    # Only a job with no error target may be there to show a failure.
    if "rel_error" in stop or "abs_error" in stop:
        assert result.diagnostics.reliable, result.diagnostics.warnings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#]+)", re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []
