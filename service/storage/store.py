"""The interface that both databases offer: transactions, run on threads that keep their waits off the event loop."""

import asyncio
import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, TypeVar, TypeVarTuple

from service.errors import ApiError

log = logging.getLogger(__name__)
T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

Mode = Literal["read", "write", "flush"]
"""A `write` survives the death of the service, but only a `flush` is sure to survive that of the machine."""
READERS = 3
MOST_WRITES_TOGETHER = 16


class StoreUnavailable(ApiError):
    """The store cannot be used just now. A change that meets this error can be tried again."""

    def __init__(self, detail: str) -> None:
        super().__init__(503, detail, headers={"Retry-After": "10"})


class StoreDamaged(StoreUnavailable):
    """What was read is not what was written. Other parts of the store may still be sound."""

    def __init__(self, cause: object) -> None:
        super().__init__(f"The job store is damaged: {cause}. Run `reweigh store check`, or restore a backup.")
        self.cause = cause


class Connection(ABC):
    """Runs the SQL that SQLite and PostgreSQL share, with `?` for each value."""

    @abstractmethod
    def execute(self, sql: str, values: Sequence[object]) -> Any:
        """A cursor, as in Python's database API."""

    @abstractmethod
    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None: ...

    @abstractmethod
    def script(self, sql: str) -> None:
        """Run statements that use SQLite's names for types."""

    @abstractmethod
    def scan(self, table: str) -> AbstractContextManager[Any]:
        """A cursor over a whole table, which holds only the rows that are fetched."""

    @abstractmethod
    def now(self) -> float:
        """Seconds on a clock that all replicas share."""

    @abstractmethod
    def format(self) -> int:
        """The store's format, which is 0 while it has no tables."""

    @abstractmethod
    def set_format(self, number: int) -> None: ...

    @abstractmethod
    def size_bytes(self) -> int: ...

    @abstractmethod
    def close(self) -> None: ...

    def continue_numbers(self, table: str) -> None:  # noqa: B027
        """After rows were inserted with their `number`, make new rows take higher ones."""

    def run(self, sql: str, *values: object) -> int:
        """The number of rows changed."""
        return self.execute(sql, _portable(values)).rowcount

    def rows(self, sql: str, *values: object) -> list[Any]:
        return self.execute(sql, _portable(values)).fetchall()

    def row(self, sql: str, *values: object) -> Any:
        """The first row, or None."""
        return next(iter(self.rows(sql, *values)), None)

    def value(self, sql: str, *values: object) -> Any:
        """The first value of the first row, or None."""
        row = self.row(sql, *values)
        return row and row[0]

    def rows_among(self, sql: str, ids: Sequence[str]) -> Iterator[Any]:
        """The rows of a query that holds `IN ({})`, for any number of ids."""
        for start in range(0, len(ids), 500):
            some = ids[start : start + 500]
            yield from self.rows(sql.format(marks(some)), *some)


class _Write(NamedTuple):
    change: Callable[[Connection], Any]
    flush: bool
    outcome: Future[Any]


class Store(ABC):
    """A database. Writes happen one at a time, across all processes; a read sees one moment and waits for none."""

    shared: bool
    """Whether other services may use it at the same time."""

    def __init__(self) -> None:
        self.trouble: str | None = None
        """Why the latest write failed, until a `probe` succeeds."""
        self.on_error: Callable[[], None] = lambda: None
        self._writer = ThreadPoolExecutor(1, "store-writer")
        self._readers = ThreadPoolExecutor(READERS, "store-reader")
        self._waiting: deque[_Write] = deque()
        self._connections: dict[int, Connection] = {}
        """Each thread's own."""

    @abstractmethod
    def transaction(self, mode: Mode) -> AbstractContextManager[Connection]:
        """A transaction on the calling thread. The database's failures become `StoreUnavailable`."""

    def read(self, query: Callable[[Connection, *Arguments], T], *arguments: *Arguments) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._readers.submit(self._read, lambda db: query(db, *arguments)))

    def write(
        self, change: Callable[[Connection, *Arguments], T], *arguments: *Arguments, flush: bool = True
    ) -> asyncio.Future[T]:
        """A change that is made whole or not at all, after all those asked for before.

        It may be rolled back and run again, so it must alter nothing but the store. What can be computed again needs
        no `flush`.
        """
        write = _Write(lambda db: change(db, *arguments), flush, Future())
        self._waiting.append(write)
        self._writer.submit(self._write_waiting)
        return asyncio.wrap_future(write.outcome)

    async def probe(self, change: Callable[[Connection, *Arguments], T], *arguments: *Arguments) -> T:
        """A write whose outcome says whether the store works."""
        try:
            result = await self.write(change, *arguments, flush=False)
        except StoreUnavailable as failure:
            self.trouble = failure.problem.detail
            raise
        self.trouble = None
        return result

    async def erase_deleted(self) -> None:  # noqa: B027
        """Overwrite what the database's files still hold of deleted rows, if it has a way to."""

    def close(self) -> None:
        self._readers.shutdown(cancel_futures=True)
        self._writer.shutdown(cancel_futures=True)
        while self._waiting:
            self._waiting.pop().outcome.cancel()
        while self._connections:
            self._connections.popitem()[1].close()

    @abstractmethod
    def _connect(self) -> Connection: ...

    def _connection(self) -> Any:
        thread = threading.get_ident()
        if thread not in self._connections:
            self._connections[thread] = self._connect()
        return self._connections[thread]

    def _read(self, query: Callable[[Connection], T]) -> T:
        try:
            with self.transaction("read") as db:
                return query(db)
        except StoreUnavailable as failure:
            self._note(failure)
            raise

    def _write_waiting(self) -> None:
        writes = [self._waiting.popleft() for _ in range(min(len(self._waiting), MOST_WRITES_TOGETHER))]
        if wanted := [write for write in writes if write.outcome.set_running_or_notify_cancel()]:
            self._commit(wanted)

    def _commit(self, writes: Sequence[_Write]) -> None:
        """A group commit: writes that waited together share one transaction, and so one wait for the disk."""
        try:
            with self.transaction("flush" if any(write.flush for write in writes) else "write") as db:
                results = [write.change(db) for write in writes]
        except Exception as error:
            is_away = isinstance(error, StoreUnavailable) and not isinstance(error, StoreDamaged)
            if len(writes) > 1 and not is_away:  # One of them is at fault, and must not take the others with it.
                for write in writes:
                    self._commit([write])
                return
            if isinstance(error, StoreUnavailable):
                self._note(error)
                self.trouble = error.problem.detail if is_away else self.trouble
            for write in writes:
                write.outcome.set_exception(error)
        else:
            for write, result in zip(writes, results, strict=True):
                write.outcome.set_result(result)

    def _note(self, failure: StoreUnavailable) -> None:
        self.on_error()
        if failure.problem.detail != self.trouble:
            log.error("store unavailable", extra={"reason": failure.problem.detail})


def marks(values: Sequence[object]) -> str:
    """The inside of an `IN (…)` for these values."""
    return ", ".join("?" * len(values)) or "NULL"


def _portable(values: Sequence[object]) -> list[object]:
    """PostgreSQL refuses text that holds a NUL, and SQLite's LIKE stops at one."""
    return [value.replace("\0", "\ufffd") if isinstance(value, str) else value for value in values]
