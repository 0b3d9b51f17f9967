"""Queries for jobs, their checkpoints and their tables."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from service.errors import ApiError, invalid
from service.schemas import Status
from service.storage import documents, queue
from service.storage.queue import Lease
from service.storage.rows import (
    EVERYONE,
    Checkpoint,
    Idempotency,
    JobRow,
    holds_text,
    label_columns,
    may_see,
    scoped_key,
    timestamp,
)
from service.storage.store import Connection, StoreDamaged, marks

# A page with large entries ends early rather than grow past this.
PAGE_BYTES = 4 * 2**20
_JOB = "id, kind, status, created_at, started_at, finished_at, error, result, reliable, label, owner, sweep"


@dataclass(frozen=True)
class NewJob:
    """An accepted job, with its long arrays cut out."""

    id: str
    kind: str
    label: str | None
    priority: int
    trial: float
    spec: bytes
    source: bytes | None
    """What the problem is built from, where that is not the spec."""


@dataclass(frozen=True)
class Reopening:
    """An ended job that is to go on."""

    job: JobRow
    spec: bytes
    """With its new stop rule, and its long arrays cut out."""
    trial: float


@dataclass(frozen=True)
class Filter:
    """Which jobs to list. None lets all through."""

    caller: str = EVERYONE
    status: Status | None = None
    reliable: bool | None = None
    kind: str | None = None
    label: str | None = None
    sweep: str | None = None

    def tests(self, before: int | None) -> list[tuple[str, object]]:
        """Those whose outcome never changes, as SQL. One whose value is None does not apply."""
        in_sweep = "coalesce(sweep, 'none') = ?" if self.sweep == "none" else "sweep = ?"
        tests = [("owner = ?", self.caller or None), ("kind = ?", self.kind), (in_sweep, self.sweep)]
        return [*tests, ("number < ?", before), *([holds_text(self.label)] if self.label else [])]

    def allows_state(self, job: JobRow) -> bool:
        """The tests whose outcome changes as a job runs."""
        return self.status in (None, job.status) and self.reliable in (None, job.reliable)


def cut(spec: bytes, source: bytes, parts: documents.Parts) -> tuple[bytes, bytes | None]:
    """The `spec` and `source` of a `NewJob`."""
    return documents.cut(spec, parts), None if source == spec else documents.cut(source, parts)


def repeated(db: Connection, table: Literal["jobs", "sweeps"], owner: str, request: Idempotency | None) -> str | None:
    """The id of what an earlier request with the same key made. Raises a 422 if that request was another."""
    if request is None:
        return None
    row = db.row(f"SELECT id, fingerprint FROM {table} WHERE idempotency_key = ?", scoped_key(owner, request.key))
    if row and row[1] != request.fingerprint:
        raise invalid(("", f"This Idempotency-Key was used for a different {table[:-1]}, {row[0]}."))
    return row and row[0]


def add(
    db: Connection, job: NewJob, parts: documents.Parts, owner: str, request: Idempotency | None, max_queue: int
) -> JobRow:
    """Store and queue the job. Gives it, or the one that the same request made earlier."""
    if earlier := repeated(db, "jobs", owner, request):
        return find(db, earlier, owner)
    added = JobRow(job.id, job.kind, "queued", timestamp(), label=job.label, owner=owner)
    insert(db, [job], owner, queue.enter(db, owner, max_queue), added.created_at, None)
    documents.keep(db, job.id, parts)
    if request:
        sql = "UPDATE jobs SET idempotency_key = ?, fingerprint = ? WHERE id = ?"
        db.run(sql, scoped_key(owner, request.key), request.fingerprint, job.id)
    return added


def insert(db: Connection, jobs: Sequence[NewJob], owner: str, entry: int, moment: str, sweep: str | None) -> None:
    sql = """INSERT INTO jobs (id, kind, status, created_at, owner, priority, sweep, point, label, folded_label)
        VALUES (?, ?, 'queued', ?, ?, ?, ?, ?, ?, ?)"""
    rows = (
        (job.id, job.kind, moment, owner, job.priority, sweep, point, *label_columns(job.label))
        for point, job in enumerate(jobs)
    )
    db.run_many(sql, rows)
    db.run_many("INSERT INTO specs VALUES (?, ?, ?)", ((job.id, job.spec, job.source) for job in jobs))
    queue.join(db, entry, [(job.id, job.trial) for job in jobs])


def missing(job_id: str) -> ApiError:
    return ApiError(404, f"There is no job '{job_id}'.")


def find(db: Connection, job_id: str, caller: str) -> JobRow:
    """Raises a 404, also for another owner's job."""
    row = db.row(f"SELECT {_JOB} FROM jobs WHERE id = ?", job_id)
    if row is None or not may_see(caller, (job := _job(row)).owner):
        raise missing(job_id)
    return job


def spec(db: Connection, job_id: str) -> bytes:
    return _document(db, "spec", job_id)


def spec_and_source(db: Connection, job_id: str) -> tuple[bytes, bytes]:
    echo = spec(db, job_id)
    same = db.value("SELECT source IS NULL FROM specs WHERE id = ?", job_id)
    return echo, echo if same else _document(db, "source", job_id)


NEW_REVISION = ("queued", None, None)
"""That of a job which has just been added."""


def revisions(db: Connection, job_ids: Sequence[str]) -> dict[str, tuple[Any, ...]]:
    """For each job that exists, values that change whenever it has news."""
    sql = "SELECT id, status, finished_at, sequence FROM jobs LEFT JOIN checkpoints USING (id) WHERE id IN ({})"
    return {row[0]: tuple(row[1:]) for row in db.rows_among(sql, job_ids)}


def page(
    db: Connection, wanted: Filter, fresher: Mapping[str, JobRow], before: int | None, limit: int, with_specs: bool
) -> tuple[list[tuple[JobRow, bytes | None]], int | None]:
    """Jobs with their specs, newest first, and the `before` of the next page.

    `fresher` has the jobs that this service runs, whose stored rows may be behind.
    """
    fixed = wanted.tests(before)
    changing: list[tuple[str, object]] = [("status = ?", wanted.status), ("reliable = ?", _flag(wanted.reliable))]

    def newest(tests: Sequence[tuple[str, object]], among: Sequence[str] | None, most: int) -> list[Any]:
        given = {test: value for test, value in tests if value is not None}
        where = " AND ".join([*given, "1 = 1" if among is None else f"id IN ({marks(among)})"])
        sql = f"SELECT number, id FROM jobs WHERE {where} ORDER BY number DESC LIMIT ?"
        return db.rows(sql, *given.values(), *(among or ()), most)

    # Enough rows that some are left over even if every fresher one has changed. Then the last page is known.
    found = newest(fixed + changing, None, limit + 1 + len(fresher))
    if fresher and any(value is not None for _, value in changing):
        found += newest(fixed, [job.id for job in fresher.values() if wanted.allows_state(job)], limit + 1)
    numbers = {job_id: number for number, job_id in sorted(found, reverse=True)}
    stored = _lazily(db, list(numbers))
    listed: list[tuple[JobRow, bytes | None]] = []
    size, last = 0, None
    for job in stored:
        if wanted.allows_state(job := job if job.ended else fresher.get(job.id, job)):
            if len(listed) == limit or size > PAGE_BYTES:
                return listed, last
            listed.append((job, spec(db, job.id) if with_specs else None))
            size, last = size + len(listed[-1][1] or b"") + len(job.result or b""), numbers[job.id]
    return listed, None


def census(db: Connection, test: str, values: Sequence[object], fresher: Mapping[str, JobRow]) -> Counter[str]:
    """How many of the jobs that pass the SQL test have each status. `fresher` has some of them."""
    counts = Counter(dict(db.rows(f"SELECT status, count(*) FROM jobs WHERE {test} GROUP BY status", *values)))
    sql = "SELECT id, status FROM jobs WHERE id IN ({}) AND finished_at IS NULL"
    for job_id, stored in db.rows_among(sql, list(fresher)):
        counts[stored] -= 1
        counts[fresher[job_id].status] += 1
    return counts


def of_sweep(db: Connection, sweep_id: str) -> list[tuple[int, JobRow]]:
    """Each point's place in the sweep, and its job."""
    rows = db.rows(f"SELECT point, {_JOB} FROM jobs WHERE sweep = ? ORDER BY point", sweep_id)
    return [(row[0], _job(row[1:])) for row in rows]


def save(
    db: Connection,
    lease: Lease,
    job: JobRow,
    checkpoint: Checkpoint | None = None,
    tables: Mapping[str, bytes] | None = None,
) -> bool:
    """False, with nothing changed, if the lease is lost or the job deleted. A job that has ended leaves the queue."""
    if not (queue.leave(db, lease) if job.ended else queue.holds(db, lease)):
        return False
    sql = (
        "UPDATE jobs SET status = ?, started_at = ?, finished_at = ?, error = ?, result = ?, reliable = ? WHERE id = ?"
    )
    db.run(sql, job.status, job.started_at, job.finished_at, job.error, job.result, _flag(job.reliable), job.id)
    if checkpoint:
        _put_checkpoint(db, job.id, checkpoint)
    if tables is not None:
        db.run("DELETE FROM job_tables WHERE id = ?", job.id)
    if tables:
        values = (value for name, columns in tables.items() for value in (job.id, name, zlib.compress(columns, 1)))
        db.run(f"INSERT INTO job_tables VALUES {', '.join(['(?, ?, ?)'] * len(tables))}", *values)
    return True


def checkpoint(db: Connection, job_id: str) -> Checkpoint:
    sql = """SELECT sampler_version, sequence, elapsed_seconds, cpu_seconds, history, state, checksum
        FROM checkpoints WHERE id = ?"""
    if not (row := db.row(sql, job_id)):
        return Checkpoint()
    *figures, packed_history, state, checksum = row
    if not isinstance(state, bytes) or checksum not in (None, zlib.crc32(state)):
        raise StoreDamaged(f"the checkpoint of job {job_id} has changed")
    return replace(Checkpoint(*figures), history=_unpacked(packed_history, job_id), state=state)


def elapsed_seconds(db: Connection, job_id: str, sampler_version: str) -> float:
    """The running time that the job would go on from."""
    sql = "SELECT elapsed_seconds FROM checkpoints WHERE id = ? AND sampler_version = ? AND length(state) > 0"
    return db.value(sql, job_id, sampler_version) or 0.0


def history(db: Connection, job_id: str) -> bytes:
    """Empty for an unfinished job that is about to start again, since no replica has its samplers."""
    sql = """SELECT history FROM checkpoints JOIN jobs USING (id) WHERE id = ?
        AND (finished_at IS NOT NULL OR sampler_version IN (SELECT sampler_version FROM replicas))"""
    row = db.row(sql, job_id)
    return _unpacked(row[0], job_id) if row else b""


def table_names(db: Connection, job_id: str) -> list[str]:
    # Format 1 stored a table with no columns, which took ten bytes.
    sql = "SELECT name FROM job_tables WHERE id = ? AND length(columns) > 10 ORDER BY name"
    return [name for (name,) in db.rows(sql, job_id)]


def table(db: Connection, job_id: str, name: str) -> bytes | None:
    row = db.row("SELECT columns FROM job_tables WHERE id = ? AND name = ?", job_id, name)
    return _unpacked(row[0], job_id) if row else None


def cancel(db: Connection, column: Literal["id", "sweep"], value: str) -> None:
    """End the jobs that have never run, and mark the rest for the replicas that hold them or will."""
    chosen = f"SELECT id FROM jobs WHERE {column} = ?"
    untouched = f"""SELECT id FROM queue WHERE id IN ({chosen}) AND replica IS NULL
        AND NOT EXISTS (SELECT 1 FROM checkpoints WHERE checkpoints.id = queue.id)"""
    db.run(f"UPDATE jobs SET status = 'cancelled', finished_at = ? WHERE id IN ({untouched})", timestamp(), value)
    db.run(f"DELETE FROM queue WHERE id IN ({untouched})", value)
    db.run(f"UPDATE queue SET cancelled = 1 WHERE id IN ({chosen})", value)


def reopen(db: Connection, jobs: Sequence[Reopening], parts: documents.Parts, max_queue: int) -> None:
    """Queue ended jobs again, as one entry: a job, or points of one sweep. Raises a 409 if any has changed."""
    first = jobs[0].job
    entry = queue.enter(db, first.owner, max_queue)
    for each in jobs:
        job = each.job
        sql = """UPDATE jobs SET status = 'queued', finished_at = NULL, error = NULL, result = NULL, reliable = NULL
            WHERE id = ? AND finished_at = ?"""
        if not db.run(sql, job.id, job.finished_at):
            find(db, job.id, EVERYONE)
            raise ApiError(409, f"Another request has just extended the job {job.id}.")
        # The problem is still built from the first spec.
        db.run("UPDATE specs SET source = coalesce(source, spec), spec = ? WHERE id = ?", each.spec, job.id)
        # The `end` event took the number after the last result's.
        if not db.run("UPDATE checkpoints SET sequence = sequence + 1 WHERE id = ?", job.id):
            _put_checkpoint(db, job.id, Checkpoint(sequence=1))
    queue.join(db, entry, [(each.job.id, each.trial) for each in jobs])
    documents.keep(db, first.sweep or first.id, parts)
    db.run("UPDATE sweeps SET extensions = extensions + 1 WHERE id = ?", first.sweep)


def delete(db: Connection, job_id: str, caller: str) -> None:
    """Raises a 404."""
    if not db.run("DELETE FROM jobs WHERE id = ? AND ? IN (?, owner)", job_id, caller, EVERYONE):
        raise missing(job_id)
    documents.release(db, job_id)


def expire(db: Connection, moment: str) -> int:
    """Delete some of those that ended before `moment`, and say how many. Points stay as long as their sweep."""
    old = db.rows("SELECT id FROM jobs WHERE finished_at < ? AND sweep IS NULL LIMIT 100", moment)
    for (job_id,) in old:
        delete(db, job_id, EVERYONE)
    return len(old)


def _lazily(db: Connection, job_ids: Sequence[str]) -> Iterator[JobRow]:
    """The jobs, newest first, read a few at a time since a page may end early."""
    for start in range(0, len(job_ids), 32):
        sql = f"SELECT {_JOB} FROM jobs WHERE id IN ({{}}) ORDER BY number DESC"
        yield from map(_job, db.rows_among(sql, job_ids[start : start + 32]))


def _job(row: Sequence[Any]) -> JobRow:
    reliable, label = None if row[8] is None else bool(row[8]), row[9]
    return JobRow(*row[:8], reliable, None if label is None else label.decode(errors="replace"), *row[10:])  # type: ignore[call-arg]


def _flag(truth: bool | None) -> int | None:
    return None if truth is None else int(truth)


def _document(db: Connection, column: str, job_id: str) -> bytes:
    if (remainder := db.value(f"SELECT {column} FROM specs WHERE id = ?", job_id)) is None:
        find(db, job_id, EVERYONE)
    if not isinstance(remainder, bytes):
        raise StoreDamaged(f"the spec of job {job_id} cannot be read")
    return documents.whole(db, remainder)


def _put_checkpoint(db: Connection, job_id: str, checkpoint: Checkpoint) -> None:
    row = {
        **vars(checkpoint),
        "history": zlib.compress(checkpoint.history, 1),
        "checksum": zlib.crc32(checkpoint.state),
    }
    updates = ", ".join(f"{name} = excluded.{name}" for name in row)
    sql = f"INSERT INTO checkpoints (id, {', '.join(row)}) VALUES (?, {marks(list(row))})"
    db.run(f"{sql} ON CONFLICT (id) DO UPDATE SET {updates}", job_id, *row.values())


def _unpacked(packed: bytes, job_id: str) -> bytes:
    try:
        return zlib.decompress(packed)
    except (zlib.error, TypeError):
        raise StoreDamaged(f"a table or the history of job {job_id} cannot be read") from None
