"""What commit 6d94d1a, the first release, left behind: its client, a store, its examples and its replies.

`python -m tests.service.release` made these files from that commit. They are a record, and never change.
"""

import hashlib
import json
from pathlib import Path

COMMIT = "6d94d1a"
CLIENT, STORE, RECORD = (Path(__file__).parent / name for name in ("client.zip", "store.sqlite3.xz", "record.json"))
TABLES = ("history", "series", "draws")


def columns(service, job, table):
    return service.http.get(f"/v1/jobs/{job['id']}/{table}").raise_for_status().json()["columns"]


def digests(service, job):
    """For each of the job's tables, a digest of each column."""
    return {
        table: {
            name: hashlib.sha256(json.dumps(values).encode()).hexdigest()[:12]
            for name, values in columns(service, job, table).items()
        }
        for table in TABLES
    }
