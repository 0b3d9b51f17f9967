"""The store as one SQLite file, which one service owns."""

import asyncio
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from service.settings import StartupError
from service.storage.schema import MIGRATIONS, migrate
from service.storage.store import Connection, Mode, Store, StoreDamaged, StoreUnavailable

FILE_NAME = "reweigh.sqlite3"
BUSY_MILLISECONDS = 10_000
# A delete waits this long for readers to leave the log, and `erase_deleted` is called again if they stay.
ERASE_MILLISECONDS = 200


class SQLiteConnection(Connection):
    """The store's connection interface, on `sqlite3`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.raw = sqlite3.connect(path, BUSY_MILLISECONDS / 1000, isolation_level=None, check_same_thread=False)
        for setting in (
            "journal_mode = WAL",
            "foreign_keys = ON",
            "journal_size_limit = 8000000",
            "secure_delete = ON",
        ):
            self.raw.execute(f"PRAGMA {setting}")

    def execute(self, sql: str, values: Sequence[object]) -> sqlite3.Cursor:
        return self.raw.execute(sql, values)

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        self.raw.executemany(sql, rows)

    def script(self, sql: str) -> None:
        for statement in sql.split(";"):  # `executescript` would end the transaction.
            self.raw.execute(statement)

    def scan(self, table: str) -> AbstractContextManager[Any]:
        return closing(self.raw.execute(f"SELECT * FROM {table}"))

    def now(self) -> float:
        return time.time()

    def format(self) -> int:
        return self.value("PRAGMA user_version")

    def set_format(self, number: int) -> None:
        self.run(f"PRAGMA user_version = {number}")

    def size_bytes(self) -> int:
        return sum(path.stat().st_size for path in (self._path, Path(f"{self._path}-wal")) if path.exists())

    def close(self) -> None:
        self.raw.close()


class SQLiteStore(Store):
    """The default store. A service locks its directory, so that no second one runs the same jobs."""

    shared = False

    def __init__(self, directory: Path, *, serving: bool = True) -> None:
        super().__init__()
        self._path = directory / FILE_NAME
        self._lock: sqlite3.Connection | None = None
        self._erasing: asyncio.TimerHandle | None = None
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            with self.transaction("read") as db:
                current = db.format() == len(MIGRATIONS)
            if serving or not current:
                self._lock = lock(directory)
            if not current:
                with self.transaction("flush") as db:
                    migrate(db, str(directory))
        except (OSError, sqlite3.Error, StoreUnavailable, StartupError) as error:
            self.close()
            if isinstance(error, StartupError):
                raise
            raise StartupError(f"The data directory {directory} cannot be used: {str(error).rstrip('.')}.") from None

    @contextmanager
    def transaction(self, mode: Mode) -> Iterator[Connection]:
        with _translating_errors():
            db: SQLiteConnection = self._connection()
            if mode != "read":
                db.raw.execute(f"PRAGMA synchronous = {'FULL' if mode == 'flush' else 'NORMAL'}")
            db.raw.execute("BEGIN" if mode == "read" else "BEGIN IMMEDIATE")
            with db.raw:
                yield db

    async def erase_deleted(self) -> None:
        """Deleted rows are zeroed in the database's file. Their older versions stay in the log until it is emptied."""
        loop = asyncio.get_running_loop()

        def empty_log() -> None:
            with suppress(sqlite3.Error):
                raw: sqlite3.Connection = self._connection().raw
                raw.execute(f"PRAGMA busy_timeout = {ERASE_MILLISECONDS}")
                try:
                    (busy, _, _) = raw.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
                finally:
                    raw.execute(f"PRAGMA busy_timeout = {BUSY_MILLISECONDS}")
                if busy:
                    loop.call_soon_threadsafe(try_later)

        def try_later() -> None:
            if self._erasing:
                self._erasing.cancel()
            self._erasing = loop.call_later(2, self._writer.submit, empty_log)

        await loop.run_in_executor(self._writer, empty_log)

    def close(self) -> None:
        if self._erasing:
            self._erasing.cancel()
        super().close()
        if self._lock:
            self._lock.close()

    def _connect(self) -> Connection:
        return SQLiteConnection(self._path)


def lock(directory: Path) -> sqlite3.Connection:
    """An open transaction is a lock that works on every system and ends with its process, however that ends."""
    connection = sqlite3.connect(directory / "lock", timeout=0.5, check_same_thread=False)
    try:
        connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        detail = f"Another service is using the data directory {directory}. Stop it, or give another one."
        raise StartupError(detail) from None
    return connection


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", None)  # Text that is not UTF-8 gives an error with no code.
        unusable = isinstance(error, sqlite3.OperationalError)
        if (unusable and code is None) or (code or 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise StoreDamaged(error if code else "a text cannot be read") from None
        if unusable:
            detail = f"The job store cannot be used: {error}. Check the space left for the data directory."
            raise StoreUnavailable(detail) from None
        raise
