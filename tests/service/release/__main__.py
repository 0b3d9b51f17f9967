"""Runs the released service from the repository's history, and records what it stores and answers."""

import json
import lzma
import sqlite3
import subprocess
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

from benchmarks.harness import ROOT, Service
from tests.service.release import CLIENT, COMMIT, RECORD, STORE, digests
from tests.service.support import ENDLESS, first_estimate

# Loose, so that the jobs are quick to run again.
STOP = {"samples": 200, "seconds": 600}
TABLE = b"Dose (mg),y\n1,2.5\n2,4.5\n3,6.5\n"
INTEGRAL = {"kind": "integral", "variables": {"u": "uniform(0, 1)"}, "method": "plain", "seed": 1, "stop": STOP}
# Its 2,000 draws would be most of the file.
LARGEST_TABLES = 60_000


def archive(target, *paths):
    subprocess.run(["git", "archive", "--format=zip", "-9", "-o", target, COMMIT, *paths], cwd=ROOT, check=True)


def record(service, examples):
    def seen(job):
        return {"job": service.get(job), "tables": digests(service, job)}

    ran = {name: seen(service.run({**job, "seed": 1, "stop": STOP})) for name, job in examples.items()}
    dataset = service.http.post("/v1/datasets", content=TABLE).json()
    cancelled = service.submit({**ENDLESS, "label": "Cancelled, ± é"})
    first_estimate(service, cancelled)
    service.http.post(f"/v1/jobs/{cancelled['id']}/cancel")
    others = {
        "with a table": service.run({**INTEGRAL, "dataset": dataset["id"], "integrand": "u * sum(dose * y)"}),
        "failed": service.run({**INTEGRAL, "integrand": "log(u - 2)"}),
        "cancelled": cancelled,
    }
    with closing(sqlite3.connect(service.data_dir / "reweigh.sqlite3")) as db:
        sql = "SELECT id FROM job_tables GROUP BY id HAVING sum(length(columns)) > ?"
        deleted = [job_id for (job_id,) in db.execute(sql, (LARGEST_TABLES,))]
    for job_id in deleted:
        service.http.delete(f"/v1/jobs/{job_id}")
    others = {name: seen(job) for name, job in others.items()}
    return {"examples": ran, "others": others, "deleted": deleted, "dataset": dataset}


with tempfile.TemporaryDirectory() as name:
    directory, tree = Path(name), Path(name, "tree")
    archive(CLIENT, "reweigh")
    archive(directory / "tree.zip")
    zipfile.ZipFile(directory / "tree.zip").extractall(tree)
    jobs = {path.stem: json.loads(path.read_bytes()) for path in sorted(tree.glob("examples/*.json"))}
    with patch("benchmarks.harness.ROOT", tree), Service(directory, {"PYTHONPATH": str(tree)}) as released:
        RECORD.write_text(json.dumps(record(released, jobs), separators=(",", ":")) + "\n")
    with closing(sqlite3.connect(released.data_dir / "reweigh.sqlite3")) as store:
        store.execute("VACUUM INTO ?", (str(directory / "store"),))
    STORE.write_bytes(lzma.compress((directory / "store").read_bytes()))
