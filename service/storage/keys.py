"""Queries for named keys, their limits and what they have used. Only a key's digest is ever stored."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

from service.storage.rows import timestamp
from service.storage.store import Connection

KEY_FILE = "api-key"
"""Where a service on SQLite keeps the key that it generated, in its data directory."""


@dataclass(frozen=True)
class Key:
    """A named key. Its name owns what it makes, and outlives it."""

    name: str
    digest: str | None
    """None once it is revoked."""
    created_at: str
    max_queue: int | None
    max_cpu_seconds: float | None
    cpu_seconds: float
    """Used today, by UTC."""

    @property
    def exhausted(self) -> bool:
        return self.max_cpu_seconds is not None and self.cpu_seconds >= self.max_cpu_seconds


def digest_of(secret: bytes) -> str:
    """Keys are long and random, so a quick hash is as safe as a slow one."""
    return hashlib.sha256(secret).hexdigest()


def add(db: Connection, name: str, digest: str, max_queue: int | None, max_cpu_seconds: float | None) -> bool:
    """False if the name has a key that is not revoked."""
    sql = """INSERT INTO api_keys VALUES (?, ?, ?, ?, ?) ON CONFLICT (name) DO UPDATE SET digest = excluded.digest,
        created_at = excluded.created_at, max_queue = excluded.max_queue, max_cpu_seconds = excluded.max_cpu_seconds
        WHERE api_keys.digest IS NULL"""
    return db.run(sql, name, digest, timestamp(), max_queue, max_cpu_seconds) > 0


def set_limits(db: Connection, name: str, max_queue: int | None, max_cpu_seconds: float | None) -> bool:
    sql = "UPDATE api_keys SET max_queue = ?, max_cpu_seconds = ? WHERE name = ?"
    return db.run(sql, max_queue, max_cpu_seconds, name) > 0


def revoke(db: Connection, name: str) -> bool:
    return db.run("UPDATE api_keys SET digest = NULL WHERE name = ?", name) > 0


def every(db: Connection) -> list[Key]:
    return [Key(*row) for row in db.rows(f"{_KEYS} ORDER BY name", _today())]


def named(db: Connection, name: str) -> Key | None:
    row = db.row(f"{_KEYS} WHERE name = ?", _today(), name)
    return row and Key(*row)


def charge(db: Connection, cpu_seconds: Mapping[str, float]) -> None:
    """Add to what each owner has used today."""
    sql = """INSERT INTO cpu_usage VALUES (?, ?, ?)
        ON CONFLICT (day, owner) DO UPDATE SET seconds = cpu_usage.seconds + excluded.seconds"""
    for owner, seconds in cpu_seconds.items():
        if seconds:
            db.run(sql, _today(), owner, seconds)


_KEYS = """SELECT name, digest, created_at, max_queue, max_cpu_seconds, coalesce(seconds, 0)
    FROM api_keys LEFT JOIN cpu_usage ON owner = name AND day = ?"""


def _today() -> str:
    return timestamp()[:10]
