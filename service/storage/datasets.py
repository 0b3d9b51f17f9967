"""Queries for uploaded tables."""

from service.storage import documents
from service.storage.jobs import PAGE_BYTES
from service.storage.rows import EVERYONE, may_see, timestamp
from service.storage.store import Connection


def add(db: Connection, dataset_id: str, owner: str, summary: bytes, columns: bytes, parts: documents.Parts) -> None:
    """`summary` is the reply that describes the table, and `columns` what a job's `data` gains, already cut."""
    sql = "INSERT INTO datasets (id, owner, created_at, summary, columns) VALUES (?, ?, ?, ?, ?)"
    db.run(sql, dataset_id, owner, timestamp(), summary, columns)
    documents.keep(db, dataset_id, parts)


def summary(db: Connection, dataset_id: str, caller: str) -> bytes | None:
    row = db.row("SELECT owner, summary FROM datasets WHERE id = ?", dataset_id)
    return row[1] if row and may_see(caller, row[0]) else None


def columns(db: Connection, dataset_id: str, caller: str) -> bytes | None:
    row = db.row("SELECT owner, columns FROM datasets WHERE id = ?", dataset_id)
    return documents.whole(db, row[1]) if row and may_see(caller, row[0]) else None


def page(db: Connection, caller: str, cursor: str | None, limit: int) -> tuple[list[bytes], str | None]:
    """Summaries, newest first, and the cursor of the next page."""
    moment, _, last_id = (cursor or "~").partition("_")
    sql = """SELECT created_at, id FROM datasets WHERE (created_at, id) < (?, ?) AND ? IN (?, owner)
        ORDER BY created_at DESC, id DESC LIMIT ?"""
    found = db.rows(sql, moment, last_id, caller, EVERYONE, limit + 1)
    summaries: list[bytes] = []
    size = 0
    for _, dataset_id in found:
        if len(summaries) == limit or size > PAGE_BYTES:
            return summaries, "_".join(found[len(summaries) - 1])
        summaries.append(db.value("SELECT summary FROM datasets WHERE id = ?", dataset_id))
        size += len(summaries[-1])
    return summaries, None


def delete(db: Connection, dataset_id: str, caller: str) -> bool:
    if not db.run("DELETE FROM datasets WHERE id = ? AND ? IN (?, owner)", dataset_id, caller, EVERYONE):
        return False
    documents.release(db, dataset_id)
    return True


def expire(db: Connection, moment: str) -> int:
    """Delete some of those made before `moment`, and say how many."""
    old = db.rows("SELECT id FROM datasets WHERE created_at < ? LIMIT 100", moment)
    return sum(delete(db, dataset_id, EVERYONE) for (dataset_id,) in old)
