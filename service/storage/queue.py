"""The queue of unfinished jobs: who may join it, which jobs run now, and the leases under which they do.

A job waits as a row here and as nothing else. Of each owner's jobs, a replica runs

- the *front*: the first few by priority and then age, so that a batch finishes in order;
- a few on *trial*: the newest, for a moment each, so that a short job passes at once;
- one that has a *turn*: all the others in rotation, so that none starves.

A replica's leases last while it renews its row in `replicas`. Every write for a job names the job's lease, and
changes nothing once that is lost.
"""

import secrets
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from service.errors import ApiError, too_busy
from service.storage import keys
from service.storage.rows import EVERYONE
from service.storage.store import Connection, marks

LEASE_SECONDS = 8.0
# Waiting jobs that were cancelled are loaded, so many at a time, to give them their final results.
CANCELLED_AT_ONCE = 16

# The rows that a replica holds or may take. A job stays with its release while any replica of that release lives,
# since another release would have to start it again from its seed.
_WITHIN_REACH = """(replica = ? OR replica IS NULL AND (sampler_version IS NULL OR sampler_version = ?
    OR sampler_version NOT IN (SELECT sampler_version FROM replicas)))"""


class Lease(NamedTuple):
    """A replica's hold on a job."""

    id: str
    token: str
    owner: str
    priority: int
    trial: float
    cancelled: bool


class Turn(NamedTuple):
    """Where the rotation stands among one owner's jobs."""

    id: str | None = None
    """The job that has the turn, until it is over."""
    entry: int = 0
    last_entry: int = 0
    """The end of this round. Later arrivals wait for the next, or a stream of them would make it endless."""


@dataclass(frozen=True)
class Demand:
    """What a replica has room for, and what has become of the jobs that it holds."""

    replica: str
    sampler_version: str
    front: int
    trials: int
    turns: Mapping[str, Turn] = field(default_factory=dict)
    tried: Collection[str] = ()
    """Jobs whose trial is over."""
    leaving: Collection[str] = ()
    """Jobs that have ended or are being put back, and so take no place."""
    paused: Collection[str] = ()
    """Owners whose jobs must not run."""
    able: bool = True
    """False if it has no workers, and should leave all jobs to other replicas."""


@dataclass(frozen=True)
class Grant:
    """The answer to a `Demand`."""

    held: dict[str, Lease]
    wanted: set[str]
    """Those that should run. The replica puts the rest back."""
    turns: dict[str, Turn]


def enter(db: Connection, owner: str, max_queue: int) -> int:
    """The `entry` for one more job or sweep of this owner's. Raises a 429 if there is no room."""
    if (key := owner != EVERYONE and keys.named(db, owner)) and key.exhausted:
        detail = f"This key has used its {key.max_cpu_seconds:g} CPU seconds for today. A new day begins at 00:00 UTC."
        raise ApiError(429, detail, headers={"Retry-After": str(86_400 - int(time.time()) % 86_400)})
    if key and key.max_queue is not None:
        own = db.value("SELECT count(DISTINCT entry) FROM queue WHERE owner = ?", owner)
        if own >= key.max_queue:
            raise too_busy(f"This key may have {key.max_queue} unfinished jobs, and has. Try again shortly.")
    count, last = db.row("SELECT count(DISTINCT entry), max(entry) FROM queue")
    if count >= max_queue:
        raise too_busy(f"The queue is full: {max_queue} jobs are unfinished. Try again shortly.")
    return (last or 0) + 1


def join(db: Connection, entry: int, trials: Sequence[tuple[str, float]]) -> None:
    """Queue stored jobs, each given as its id and the seconds of its trial."""
    sql = """INSERT INTO queue (id, owner, priority, entry, point, trial)
        SELECT id, owner, priority, ?, coalesce(point, 0), ? FROM jobs WHERE id = ?"""
    db.run_many(sql, ((entry, trial, job_id) for job_id, trial in trials))


def renew(db: Connection, replica: str, sampler_version: str, alone: bool, ballast: bytes | None = None) -> None:
    """Keep the replica's leases, and end those that have run out. One that is `alone` ends all but its own."""
    now = db.now()
    sql = """INSERT INTO replicas VALUES (?, ?, ?, ?)
        ON CONFLICT (id) DO UPDATE SET expires = excluded.expires, ballast = excluded.ballast"""
    db.run(sql, replica, sampler_version, now + LEASE_SECONDS, ballast)
    db.run("DELETE FROM replicas WHERE id <> ? AND expires < ?", replica, float("inf") if alone else now)


def retire(db: Connection, replica: str) -> None:
    """End all the replica's leases, so that others take its jobs at once."""
    db.run("DELETE FROM replicas WHERE id = ?", replica)


def holds(db: Connection, lease: Lease) -> bool:
    sql = "SELECT 1 FROM queue WHERE id = ? AND lease = ? AND replica IS NOT NULL"
    return db.row(sql, lease.id, lease.token) is not None


def leave(db: Connection, lease: Lease) -> bool:
    """Take an ended job out of the queue. False, with nothing changed, if the lease is lost."""
    return db.run("DELETE FROM queue WHERE id = ? AND lease = ? AND replica IS NOT NULL", lease.id, lease.token) > 0


def put_back(db: Connection, lease: Lease) -> None:
    db.run("UPDATE queue SET replica = NULL, lease = NULL WHERE id = ? AND lease = ?", lease.id, lease.token)


def claim(db: Connection, demand: Demand) -> Grant:
    """Decide which jobs the replica should run now, and give it those that it does not yet hold."""
    if not db.row("SELECT 1 FROM replicas WHERE id = ?", demand.replica):
        return Grant({}, set(), {})
    for job_id in demand.tried:  # One long point shows that its sweep is not short.
        db.run("UPDATE queue SET trial = 0 WHERE trial > 0 AND entry = (SELECT entry FROM queue WHERE id = ?)", job_id)
    sql = "SELECT id, lease, owner, priority, trial, cancelled FROM queue WHERE replica = ?"
    held = {row[0]: Lease(*row) for row in db.rows(sql, demand.replica)}
    choice = _Choice(db, demand)
    choice.take("cancelled = 1", "entry", CANCELLED_AT_ONCE)
    turns = {}
    for owner in _owners(db):
        if demand.able and owner not in demand.paused:
            own = [lease for lease in held.values() if lease.owner == owner and lease.id not in demand.leaving]
            turns[owner] = choice.for_owner(owner, own)
    if new := [job_id for job_id in choice.chosen if job_id not in held]:
        token = secrets.token_hex(8)
        held |= {job_id: Lease(job_id, token, *choice.chosen[job_id][1:]) for job_id in new}
        sql = f"UPDATE queue SET replica = ?, lease = ?, sampler_version = ? WHERE id IN ({marks(new)})"
        db.run(sql, demand.replica, token, demand.sampler_version, *new)
    return Grant(held, choice.kept | choice.chosen.keys(), turns)


class _Choice:
    """Gathers the jobs that a replica should run."""

    def __init__(self, db: Connection, demand: Demand) -> None:
        self._db, self._demand = db, demand
        self.chosen: dict[str, tuple[int, str, int, float, bool]] = {}
        """By id: the entry, and then what a `Lease` needs."""
        self.kept: set[str] = set()
        """Jobs in the middle of a trial or a turn."""

    def for_owner(self, owner: str, held: Sequence[Lease]) -> Turn:
        demand = self._demand
        front = self.take("owner = ?", "priority, entry, point", demand.front, owner)
        if len(front) < demand.front:
            return Turn()
        # A trial that has begun runs to its end, though newer jobs come. So up to three times as many may run.
        on_trial = {lease.id for lease in held if lease.trial and lease.id not in front}
        room = min(demand.trials, 3 * demand.trials - len(on_trial))
        self.take("owner = ? AND trial > 0", "entry DESC, point", room, owner)
        self.kept |= on_trial
        turn = demand.turns.get(owner, Turn())
        if turn.id and turn.id not in self.chosen and any(lease.id == turn.id for lease in held):
            self.kept.add(turn.id)
            return turn
        return self._next_turn(owner, turn) or self._next_turn(owner, self._new_round()) or Turn()

    def take(self, test: str, order: str, count: int, *values: object) -> list[str]:
        """Choose the first `count` jobs that pass the test and have no place yet."""
        demand = self._demand
        passed = {*self.chosen, *self.kept, *demand.leaving}
        sql = f"""SELECT id, entry, owner, priority, trial, cancelled FROM queue
            WHERE {test} AND {_WITHIN_REACH} ORDER BY {order} LIMIT ?"""
        rows = self._db.rows(sql, *values, demand.replica, demand.sampler_version, max(count, 0) + len(passed))
        taken = {row[0]: row[1:] for row in [row for row in rows if row[0] not in passed][: max(count, 0)]}
        self.chosen |= taken
        return list(taken)

    def _next_turn(self, owner: str, turn: Turn) -> Turn | None:
        test = "owner = ? AND entry > ? AND entry <= ?"
        for job_id in self.take(test, "entry, point", 1, owner, turn.entry, turn.last_entry):
            return Turn(job_id, self.chosen[job_id][0], turn.last_entry)
        return None

    def _new_round(self) -> Turn:
        return Turn(None, 0, self._db.value("SELECT max(entry) FROM queue"))


def _owners(db: Connection) -> list[str]:
    """Those who have unfinished jobs, found with one step through the index for each."""
    sql = """WITH RECURSIVE owners (name) AS (
        SELECT min(owner) FROM queue
        UNION ALL SELECT (SELECT min(owner) FROM queue WHERE owner > name) FROM owners WHERE name IS NOT NULL)
        SELECT name FROM owners WHERE name IS NOT NULL"""
    return [name for (name,) in db.rows(sql)]
