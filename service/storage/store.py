"""Jobs, checkpoints and tables as they are stored. What users can ask for is JSON, which any release can read."""

import asyncio
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from sqlite3 import Connection
from typing import Any

from pydantic_core import from_json, to_json

from service.schemas import Status
from service.storage.database import Database
from workers.result import Columns

# A page of jobs with large data ends early rather than grow past this.
PAGE_BYTES = 4 * 2**20
_JOB = "id, kind, status, spec, created_at, started_at, finished_at, error, result"


def timestamp(days_ago: float = 0) -> str:
    moment = datetime.now(UTC) - timedelta(days=days_ago)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


@dataclass(frozen=True)
class JobRow:
    """A job as users see it. The large parts are kept as JSON, so that a reply costs no more than a copy."""

    id: str
    kind: str
    status: Status
    spec: bytes
    created_at: str
    started_at: str | None = None
    finished_at: str | None = None
    error: bytes | None = None
    result: bytes | None = None

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")

    def json(self, notice: str | None = None) -> bytes:
        """`notice` says why there are no workers, which concerns only a job that has not ended."""
        small = {name: getattr(self, name) for name in ("id", "status", "created_at", "started_at", "finished_at")}
        head = to_json(small | ({"notice": notice} if notice and not self.ended else {}))
        parts = (head[:-1], self.spec, self.error or b"null", self.result or b"null")
        return b'%b,"spec":%b,"error":%b,"result":%b}' % parts


@dataclass(frozen=True)
class Checkpoint:
    sampler_version: str
    sequence: int
    elapsed_seconds: float
    cpu_seconds: float
    history: bytes
    state: bytes


class Store:
    def __init__(self, database: Database) -> None:
        self.database = database

    async def add(self, job: JobRow, source: bytes, idempotency_key: str | None, fingerprint: str | None) -> None:
        def change(db: Connection) -> None:
            db.execute(
                "INSERT INTO jobs (id, kind, status, created_at, idempotency_key, fingerprint) VALUES (?,?,?,?,?,?)",
                (job.id, job.kind, job.status, job.created_at, idempotency_key, fingerprint),
            )
            db.execute("INSERT INTO specs VALUES (?,?,?)", (job.id, job.spec, None if source == job.spec else source))

        await self.database.write(change)

    def save(
        self,
        job: JobRow,
        checkpoint: Checkpoint | None = None,
        tables: Mapping[str, bytes] | None = None,
        *,
        flush: bool = False,
    ) -> asyncio.Future[None]:
        """Does nothing if the job has been deleted."""

        def change(db: Connection) -> None:
            if not _update(db, job):
                return
            if checkpoint:
                row = {**vars(checkpoint), "history": zlib.compress(checkpoint.history, 1)}
                db.execute("REPLACE INTO checkpoints VALUES (?,?,?,?,?,?,?)", (job.id, *row.values()))
            for name, columns in (tables or {}).items():
                db.execute("REPLACE INTO job_tables VALUES (?,?,?)", (job.id, name, zlib.compress(columns, 1)))

        return self.database.write(change, flush=flush)

    async def reopen(self, job: JobRow) -> None:
        """Store an extended job's new spec. Its problem is still built from the first one."""

        def change(db: Connection) -> None:
            _update(db, job)
            db.execute("UPDATE specs SET source = coalesce(source, spec), spec = ? WHERE id = ?", (job.spec, job.id))

        await self.database.write(change)

    async def delete(self, job_id: str) -> bool:
        return await self.database.write(lambda db: db.execute("DELETE FROM jobs WHERE id = ?", (job_id,)).rowcount > 0)

    async def job(self, job_id: str) -> JobRow | None:
        row = await self._one(f"SELECT {_JOB} FROM jobs JOIN specs USING (id) WHERE id = ?", job_id)
        return row and JobRow(*row)

    async def by_idempotency_key(self, key: str) -> tuple[str, str] | None:
        """The id and fingerprint of the job that was submitted with it."""
        return await self._one("SELECT id, fingerprint FROM jobs WHERE idempotency_key = ?", key)

    async def source(self, job_id: str) -> bytes:
        return (await self._one("SELECT coalesce(source, spec) FROM specs WHERE id = ?", job_id))[0]

    async def checkpoint(self, job_id: str) -> Checkpoint | None:
        row = await self._one("SELECT * FROM checkpoints WHERE id = ?", job_id)
        return row and Checkpoint(row[1], row[2], row[3], row[4], zlib.decompress(row[5]), row[6])

    async def history(self, job_id: str) -> bytes:
        row = await self._one("SELECT history FROM checkpoints WHERE id = ?", job_id)
        return zlib.decompress(row[0]) if row else b""

    async def table(self, job_id: str, name: str) -> bytes:
        row = await self._one("SELECT columns FROM job_tables WHERE id = ? AND name = ?", job_id, name)
        return await asyncio.to_thread(zlib.decompress, row[0]) if row else b"{}"

    async def page(
        self, status: Status | None, kind: str | None, before: int | None, limit: int
    ) -> tuple[list[JobRow], int | None]:
        """Jobs, newest first, and the `before` of the next page."""
        tests = {"status = ?": status, "kind = ?": kind, "number < ?": before}
        tests = {test: value for test, value in tests.items() if value is not None}
        where = " AND ".join(tests) or "1"

        def query(db: Connection) -> tuple[list[JobRow], int | None]:
            sql = f"SELECT number, {_JOB} FROM jobs JOIN specs USING (id) WHERE {where} ORDER BY number DESC LIMIT ?"
            jobs: list[JobRow] = []
            size, last = 0, None
            for number, *row in db.execute(sql, (*tests.values(), limit + 1)):
                if len(jobs) == limit or size > PAGE_BYTES:
                    return jobs, last
                jobs.append(JobRow(*row))
                size, last = size + len(jobs[-1].spec) + len(jobs[-1].result or b""), number
            return jobs, None

        # Queued behind the writes, so that the filter agrees with any status that a client has already seen.
        return await self.database.write(query, flush=False)

    async def unfinished(self) -> list[str]:
        sql = "SELECT id FROM jobs WHERE status IN ('queued', 'running') ORDER BY number"
        return await self.database.read(lambda db: [job_id for (job_id,) in db.execute(sql)])

    async def ended_before(self, moment: str) -> list[str]:
        sql = "SELECT id FROM jobs WHERE finished_at < ?"
        return await self.database.read(lambda db: [job_id for (job_id,) in db.execute(sql, (moment,))])

    async def expire(self, job_id: str, moment: str) -> None:
        """Delete the job unless it has been extended since `moment`."""
        sql = "DELETE FROM jobs WHERE id = ? AND finished_at < ?"
        await self.database.write(lambda db: db.execute(sql, (job_id, moment)).rowcount, flush=False)

    async def add_dataset(self, dataset_id: str, summary: bytes, columns: bytes) -> None:
        """Both are JSON: the reply that describes the table, and the columns that a job's `data` gains."""
        row = (dataset_id, timestamp(), summary, columns)
        await self.database.write(lambda db: db.execute("INSERT INTO datasets VALUES (?,?,?,?)", row).rowcount)

    async def dataset_summary(self, dataset_id: str) -> bytes | None:
        row = await self._one("SELECT summary FROM datasets WHERE id = ?", dataset_id)
        return row and row[0]

    async def dataset_columns(self, dataset_id: str) -> Columns | None:
        row = await self._one("SELECT columns FROM datasets WHERE id = ?", dataset_id)
        return row and await asyncio.to_thread(from_json, row[0])

    async def delete_dataset(self, dataset_id: str) -> bool:
        sql = "DELETE FROM datasets WHERE id = ?"
        return await self.database.write(lambda db: db.execute(sql, (dataset_id,)).rowcount > 0)

    async def delete_datasets_before(self, moment: str) -> None:
        await self.database.write(
            lambda db: db.execute("DELETE FROM datasets WHERE created_at < ?", (moment,)).rowcount
        )

    async def _one(self, sql: str, *values: object) -> Any:
        return await self.database.read(lambda db: db.execute(sql, values).fetchone())


def _update(db: Connection, job: JobRow) -> bool:
    sql = "UPDATE jobs SET status = ?, started_at = ?, finished_at = ?, error = ?, result = ? WHERE id = ?"
    return db.execute(sql, (job.status, job.started_at, job.finished_at, job.error, job.result, job.id)).rowcount > 0
