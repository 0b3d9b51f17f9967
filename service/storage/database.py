"""The SQLite file: who may open it, its format, and the threads that keep its waits off the event loop."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from service.errors import ApiError
from service.settings import StartupError

log = logging.getLogger(__name__)
T = TypeVar("T")

# Script n takes a store from format n to n + 1. Append to the list; never edit a script that has been released.
MIGRATIONS = [
    """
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
    """,
]


class StoreUnavailable(ApiError):
    def __init__(self, cause: sqlite3.Error) -> None:
        detail = f"The job store cannot be used: {cause}. Check the space left for the data directory."
        super().__init__(503, detail, headers={"Retry-After": "10"})
        self.cause = cause


class Database:
    def __init__(self, directory: Path) -> None:
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = _lock(directory)
            self._writer = _connect(directory / "reweigh.sqlite3")
            _migrate(self._writer, directory)
            self._reader = _connect(directory / "reweigh.sqlite3")
        except (OSError, sqlite3.Error) as error:
            raise StartupError(f"The data directory {directory} cannot be used: {error}.") from None
        self._writing = ThreadPoolExecutor(1, "store-writer")
        self._reading = ThreadPoolExecutor(1, "store-reader")

    def read(self, query: Callable[[sqlite3.Connection], T]) -> asyncio.Future[T]:
        """Sees the writes that have ended, and waits for no other."""
        return asyncio.get_running_loop().run_in_executor(self._reading, _transact, self._reader, query)

    def write(self, change: Callable[[sqlite3.Connection], T], *, flush: bool = True) -> asyncio.Future[T]:
        """One transaction, after all those asked for before. Without `flush` it survives the death of the
        process, but not always that of the machine: enough for what can be computed again."""

        def run() -> T:
            self._writer.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
            return _transact(self._writer, change)

        return asyncio.get_running_loop().run_in_executor(self._writing, run)

    def close(self) -> None:
        self._reading.shutdown()
        self._writing.shutdown()
        for connection in (self._reader, self._writer, self._lock):
            connection.close()


def _transact(connection: sqlite3.Connection, work: Callable[[sqlite3.Connection], T]) -> T:
    try:
        with connection:
            return work(connection)
    except sqlite3.OperationalError as error:
        log.error("store unavailable", extra={"reason": str(error)})
        raise StoreUnavailable(error) from None


def _lock(directory: Path) -> sqlite3.Connection:
    """An open transaction is a lock that works on every system and ends with its process, however that ends."""
    connection = sqlite3.connect(directory / "lock", timeout=0.5, check_same_thread=False)
    try:
        connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise StartupError(f"Another service is using the data directory {directory}. Give another one.") from None
    return connection


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, check_same_thread=False)
    connection.executescript("PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 8000000")
    return connection


def _migrate(connection: sqlite3.Connection, directory: Path) -> None:
    (found,) = connection.execute("PRAGMA user_version").fetchone()
    if found > len(MIGRATIONS):
        raise StartupError(
            f"The store in {directory} has format {found}, from a newer Reweigh; this one reads {len(MIGRATIONS)}."
        )
    for version, script in enumerate(MIGRATIONS[found:], found + 1):
        # With foreign keys on, a script that rebuilds a table would delete every row that refers to it.
        transaction = f"BEGIN; {script}; PRAGMA user_version = {version}; COMMIT"
        connection.executescript(f"PRAGMA foreign_keys = OFF; {transaction}; PRAGMA foreign_keys = ON")
