"""Work on a whole store: check it, back it up, and copy it into another."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from pydantic_core import from_json

from service.settings import Settings, StartupError
from service.storage import datasets, jobs, keys, sweeps
from service.storage.opening import open_store
from service.storage.rows import EVERYONE
from service.storage.schema import TABLES
from service.storage.sqlite import FILE_NAME, SQLiteStore, lock
from service.storage.store import Connection, Store, StoreDamaged, marks

# Rows are copied so many at a time, which bounds the memory that a large store needs.
ROWS_AT_ONCE = 64
_NUMBERED = ("jobs", "sweeps")


def back_up(settings: Settings, target: Path) -> None:
    """Write the store, as it is at one moment, to a new SQLite file. A service may go on running meanwhile."""
    if target.exists():
        raise StartupError(f"{target} exists already. Give the name of a new file.")
    with _scratch(target.absolute().parent) as directory:
        if settings.database is None:
            _snapshot(settings.data_dir, directory)
        else:
            with closing(open_store(settings, serving=False)) as source, closing(SQLiteStore(directory)) as copy:
                _copy_rows(source, copy)
        with open(directory / FILE_NAME, "rb+") as file:
            os.fsync(file.fileno())
        (directory / FILE_NAME).chmod(0o600)
        (directory / FILE_NAME).rename(target)  # Only a whole backup ever has its name.


def copy_into(data_dir: Path, target: Store) -> dict[str, int]:
    """Copy a SQLite store of any format into an empty store, and count its rows. The source is left as it is."""
    _existing(data_dir)
    with closing(lock(data_dir)), _scratch(None) as directory:  # A running service would go on with the same jobs.
        _snapshot(data_dir, directory)
        with closing(SQLiteStore(directory)) as source:
            if (key_file := data_dir / keys.KEY_FILE).exists() and (key := key_file.read_bytes().strip()):
                with source.transaction("write") as db:
                    keys.add(db, EVERYONE, keys.digest_of(key), None, None)
            return _copy_rows(source, target)


def check(settings: Settings) -> tuple[int, list[str]]:
    """The number of jobs, and every fault found. It changes nothing, and may run beside a service."""
    if settings.database is not None:
        with closing(open_store(settings, serving=False)) as store:
            return _check_contents(store)
    if faults := _check_pages(_existing(settings.data_dir)):
        return 0, faults
    with _scratch(None) as directory:  # A copy, since a store of an older format has to be migrated to be read.
        _snapshot(settings.data_dir, directory)
        with closing(SQLiteStore(directory)) as store:
            return _check_contents(store)


def _check_pages(path: Path) -> list[str]:
    try:
        with closing(sqlite3.connect(path)) as db:
            lines = [line for (text,) in db.execute("PRAGMA integrity_check") for line in text.splitlines()]
            orphans = {row[0] for row in db.execute("PRAGMA foreign_key_check")}
    except sqlite3.DatabaseError as error:
        return [f"{path}: {error}"]
    faults = [f"{path}: {line}" for line in lines if line != "ok" and not line.startswith("***")]
    return faults + [f"The table {table} refers to rows that are missing." for table in sorted(orphans)]


def _check_contents(store: Store) -> tuple[int, list[str]]:
    faults = []
    with store.transaction("read") as db:
        ids = {
            table: [row[0] for row in db.rows(f"SELECT id FROM {table}")] for table in ("jobs", "sweeps", "datasets")
        }
        for table, read in (("jobs", _read_job), ("sweeps", _read_sweep), ("datasets", _read_dataset)):
            for each in ids[table]:
                try:
                    for document in filter(None, read(db, each)):
                        from_json(document)
                except StoreDamaged as damage:
                    faults.append(f"{table[:-1]} {each}: {damage.cause}")
                except (ValueError, TypeError) as error:
                    faults.append(f"{table[:-1]} {each}: its JSON cannot be read: {error}")
        lost = db.rows("SELECT id FROM jobs WHERE finished_at IS NULL AND id NOT IN (SELECT id FROM queue)")
    return len(ids["jobs"]), faults + [f"job {job_id}: it is unfinished, and not in the queue" for (job_id,) in lost]


def _read_job(db: Connection, job_id: str) -> Iterator[bytes | None]:
    job = jobs.find(db, job_id, EVERYONE)
    yield from (job.result, job.error, *jobs.spec_and_source(db, job_id))
    yield from jobs.checkpoint(db, job_id).history.splitlines()
    yield from map(partial(jobs.table, db, job_id), jobs.table_names(db, job_id))


def _read_sweep(db: Connection, sweep_id: str) -> Iterator[bytes | None]:
    yield from (sweeps.spec(db, sweep_id), sweeps.grid(db, sweep_id))


def _read_dataset(db: Connection, dataset_id: str) -> Iterator[bytes | None]:
    yield from (datasets.summary(db, dataset_id, EVERYONE), datasets.columns(db, dataset_id, EVERYONE))


def _copy_rows(source: Store, target: Store) -> dict[str, int]:
    """In one transaction on each side, so that the copy is whole or absent."""
    counts = dict.fromkeys(TABLES, 0)
    with source.transaction("read") as origin, target.transaction("flush") as db:
        if any(db.row(f"SELECT 1 FROM {table} LIMIT 1") for table in ("jobs", "sweeps", "datasets", "api_keys")):
            raise StartupError("The database holds a store already. Copy into a new one, before any service uses it.")
        for table in TABLES:
            with origin.scan(table) as cursor:
                names = [column[0] for column in cursor.description]
                sql = f"INSERT INTO {table} ({', '.join(names)}) VALUES ({marks(names)})"
                while rows := cursor.fetchmany(ROWS_AT_ONCE):
                    # The leases stay behind with the replicas that hold them.
                    db.run_many(sql, [_without(row, names, "replica") for row in rows])
                    counts[table] += len(rows)
        for table in _NUMBERED:
            db.continue_numbers(table)
    return counts


def _without(row: tuple[object, ...], names: list[str], column: str) -> list[object]:
    return [None if name == column else value for name, value in zip(names, row, strict=True)]


def _existing(data_dir: Path) -> Path:
    if not (path := data_dir / FILE_NAME).is_file():
        raise StartupError(f"There is no store in {data_dir}. Give its directory with --data-dir.")
    return path


def _snapshot(data_dir: Path, directory: Path) -> None:
    """SQLite's own backup starts again at each write by a service, and may never end. VACUUM INTO reads one moment."""
    try:
        with closing(sqlite3.connect(_existing(data_dir))) as db:
            db.execute("VACUUM INTO ?", (str(directory / FILE_NAME),))
    except sqlite3.Error as error:
        raise StartupError(f"The store in {data_dir} cannot be copied: {error}.") from None


@contextmanager
def _scratch(parent: Path | None) -> Iterator[Path]:
    directory = Path(tempfile.mkdtemp(prefix=".reweigh-", dir=parent))
    try:
        yield directory
    finally:
        shutil.rmtree(directory)
