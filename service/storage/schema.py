"""The store's tables, as the steps that lead from each format to the next. Both databases take the same steps."""

from collections.abc import Callable
from contextlib import suppress

from pydantic_core import from_json

from service.settings import StartupError
from service.storage.rows import label_columns
from service.storage.store import Connection

# Parents come before the rows that refer to them. `replicas` is left out, since it describes running processes.
TABLES = (
    "api_keys",
    "cpu_usage",
    "parts",
    "part_uses",
    "datasets",
    "sweeps",
    "jobs",
    "specs",
    "checkpoints",
    "job_tables",
    "queue",
)

_FORMAT_1 = """
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    status TEXT NOT NULL,
    created_at TEXT NOT NULL,
    started_at TEXT,
    finished_at TEXT,
    idempotency_key TEXT UNIQUE,
    fingerprint TEXT,
    error BLOB,
    result BLOB
);
CREATE INDEX jobs_by_status ON jobs (status, number);
CREATE INDEX jobs_by_kind ON jobs (kind, number);
CREATE INDEX jobs_by_end ON jobs (finished_at);
-- Apart from the rest, so that a checkpoint does not write a job's data again.
CREATE TABLE specs (
    id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
    spec BLOB NOT NULL,
    source BLOB  -- What the problem is built from, where that is not the spec.
);
CREATE TABLE checkpoints (
    id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
    sampler_version TEXT NOT NULL,
    sequence INTEGER NOT NULL,
    elapsed_seconds REAL NOT NULL,
    cpu_seconds REAL NOT NULL,
    history BLOB NOT NULL,  -- JSON Lines, compressed with zlib.
    state BLOB NOT NULL
);
CREATE TABLE job_tables (
    id TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
    name TEXT NOT NULL,
    columns BLOB NOT NULL,  -- JSON, compressed with zlib.
    PRIMARY KEY (id, name)
);
CREATE TABLE datasets (
    id TEXT PRIMARY KEY,
    created_at TEXT NOT NULL,
    summary BLOB NOT NULL,
    columns BLOB NOT NULL
);
"""

_FORMAT_2 = """
CREATE TABLE api_keys (
    name TEXT PRIMARY KEY,  -- The owner of what the key makes. It is empty for the service's generated key.
    digest TEXT UNIQUE,  -- SHA-256 of the key, or null once it is revoked.
    created_at TEXT NOT NULL,
    max_queue INTEGER,
    max_cpu_seconds REAL
);
CREATE TABLE cpu_usage (
    day TEXT NOT NULL,
    owner TEXT NOT NULL,
    seconds REAL NOT NULL,
    PRIMARY KEY (day, owner)
);

-- Long arrays, cut out of specs and datasets so that each is stored once.
CREATE TABLE parts (
    digest TEXT PRIMARY KEY,
    content BLOB NOT NULL
);
CREATE TABLE part_uses (
    holder TEXT NOT NULL,  -- The id of a job, a sweep or a dataset.
    digest TEXT NOT NULL REFERENCES parts (digest),
    PRIMARY KEY (holder, digest)
);
CREATE INDEX part_uses_by_digest ON part_uses (digest);

ALTER TABLE datasets ADD COLUMN owner TEXT NOT NULL DEFAULT '';
CREATE INDEX datasets_by_age ON datasets (created_at, id, owner);

CREATE TABLE sweeps (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    owner TEXT NOT NULL,
    created_at TEXT NOT NULL,
    idempotency_key TEXT UNIQUE,
    fingerprint TEXT,
    size INTEGER NOT NULL,  -- Its points at the start. Some may be deleted later.
    extensions INTEGER NOT NULL,
    label BLOB,
    folded_label TEXT,
    pointers BLOB NOT NULL,
    grid BLOB NOT NULL,  -- The spec's `over` or `points`.
    spec BLOB NOT NULL
);

ALTER TABLE jobs ADD COLUMN owner TEXT NOT NULL DEFAULT '';
ALTER TABLE jobs ADD COLUMN priority INTEGER NOT NULL DEFAULT 1;  -- From 0, which is high, to 2.
ALTER TABLE jobs ADD COLUMN sweep TEXT REFERENCES sweeps (id) ON DELETE CASCADE;
ALTER TABLE jobs ADD COLUMN point INTEGER;
ALTER TABLE jobs ADD COLUMN reliable INTEGER;
ALTER TABLE jobs ADD COLUMN label BLOB;
ALTER TABLE jobs ADD COLUMN folded_label TEXT;
CREATE INDEX jobs_by_owner ON jobs (owner, number);
CREATE INDEX jobs_by_sweep ON jobs (sweep, status, finished_at) WHERE sweep IS NOT NULL;
ALTER TABLE checkpoints ADD COLUMN checksum INTEGER;  -- CRC-32 of the state.

CREATE TABLE replicas (
    id TEXT PRIMARY KEY,
    sampler_version TEXT NOT NULL,
    expires REAL NOT NULL,  -- In seconds, by the database's clock.
    ballast BLOB
);
-- A row for each unfinished job.
CREATE TABLE queue (
    id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
    owner TEXT NOT NULL,
    priority INTEGER NOT NULL,
    entry INTEGER NOT NULL,  -- Rises with each request. The points of a sweep share one.
    point INTEGER NOT NULL,
    trial REAL NOT NULL,  -- Seconds that it may run ahead of older jobs, or 0 once it has.
    cancelled INTEGER NOT NULL DEFAULT 0,
    sampler_version TEXT,  -- That of the last replica to hold it.
    replica TEXT REFERENCES replicas (id) ON DELETE SET NULL,
    lease TEXT
);
CREATE INDEX queue_by_entry ON queue (entry);
CREATE INDEX queue_by_priority ON queue (owner, priority, entry, point);
CREATE INDEX queue_by_age ON queue (owner, entry, point);
CREATE INDEX queue_untried ON queue (owner, entry DESC, point) WHERE trial > 0;
CREATE INDEX queue_cancelled ON queue (entry) WHERE cancelled = 1;
CREATE INDEX queue_by_replica ON queue (replica) WHERE replica IS NOT NULL;
INSERT INTO queue (id, owner, priority, entry, point, trial)
    SELECT id, '', 1, number, 0, 0 FROM jobs WHERE status IN ('queued', 'running');

-- The quotes around an idempotency key are no longer a part of it.
UPDATE jobs SET idempotency_key = substr(idempotency_key, 2, length(idempotency_key) - 2)
    WHERE idempotency_key LIKE '"_%"' AND substr(idempotency_key, 2, length(idempotency_key) - 2)
        NOT IN (SELECT idempotency_key FROM jobs WHERE idempotency_key IS NOT NULL);
"""


def _to_format_1(db: Connection) -> None:
    db.script(_FORMAT_1)


def _to_format_2(db: Connection) -> None:
    db.script(_FORMAT_2)
    for (job_id,) in db.rows("SELECT id FROM jobs"):
        with suppress(ValueError, TypeError, KeyError):  # One damaged job must not keep the store shut.
            spec, result = db.row("SELECT spec, result FROM jobs JOIN specs USING (id) WHERE id = ?", job_id)
            reliable = int(from_json(result)["diagnostics"]["reliable"]) if result else None
            labels = label_columns(from_json(spec).get("label"))
            db.run("UPDATE jobs SET reliable = ?, label = ?, folded_label = ? WHERE id = ?", reliable, *labels, job_id)


# Append to the list; never edit a step that has been released.
MIGRATIONS: list[Callable[[Connection], None]] = [_to_format_1, _to_format_2]


def migrate(db: Connection, place: str) -> None:
    """Bring the store to the present format, within the caller's transaction."""
    found = db.format()
    if found > len(MIGRATIONS):
        raise StartupError(
            f"The store in {place} has format {found}, from a newer Reweigh; this one reads {len(MIGRATIONS)}."
        )
    for number, step in enumerate(MIGRATIONS[found:], found + 1):
        step(db)
        db.set_format(number)
