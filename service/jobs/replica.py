"""This process's share of the jobs: it takes them from the store's queue, runs them, and ends or returns them.

The store decides, and the replica follows. In each round it learns which jobs it holds and which should run, and
makes its memory agree. So a restart, a takeover, a cancellation from elsewhere and a lost lease are all one case.
"""

import asyncio
import logging
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from service.errors import ApiError
from service.jobs import checkpoints
from service.jobs.checkpoints import Restored, Stored
from service.jobs.feeds import Feeds
from service.jobs.housekeeping import repeat, spawn
from service.jobs.intake import Intake
from service.jobs.keyring import Keyring
from service.jobs.live import LiveJob
from service.jobs.run import internal_error
from service.jobs.scheduler import Scheduler
from service.metrics import Metrics
from service.settings import Settings
from service.storage import jobs, keys, queue
from service.storage.queue import Demand, Lease, Turn
from service.storage.rows import EVERYONE, JobRow, timestamp
from service.storage.store import Connection, Store, StoreDamaged, StoreUnavailable
from workers.engines.base import Engine, Recipe
from workers.engines.version import sampler_version

log = logging.getLogger(__name__)

ROUND_SECONDS, HEARTBEAT_SECONDS, CHECKPOINT_SECONDS = 0.2, 1.0, 1.0
# A turn lasts this long, or so many times what it cost to load the job.
TURN_SECONDS, TURN_LOADS = 1.0, 10
HAND_OVER_SECONDS = 3.0
# A replica that has had no worker for this long gives its jobs to the others.
WORKERLESS_SECONDS = 10.0
# A small write may fit on a full disk. Only one of this size shows that the store works again.
BALLAST_BYTES = 2**20


class Replica:
    """Runs the jobs whose leases this process holds."""

    def __init__(
        self, store: Store, engine: Engine, feeds: Feeds, keyring: Keyring, settings: Settings, metrics: Metrics
    ) -> None:
        self.live: dict[str, LiveJob] = {}
        """The jobs that run here, and those that have stopped and are not yet stored."""
        self._id = secrets.token_hex(8)
        self._store, self._feeds, self._keyring, self._metrics = store, feeds, keyring, metrics
        self._intake, self._limits = Intake(settings.limits), settings.limits.model_dump()
        self._scheduler = Scheduler(engine, settings.max_chunk_seconds, settings.max_away_seconds)
        self._loading: dict[str, asyncio.Task[None]] = {}
        self._arrivals: dict[str, Callable[[], Restored] | None] = {}
        self._turns: dict[str, Turn] = {}
        self._turn_began: dict[str, float] = {}
        """By owner, how long the job with the turn had run when it got it."""
        self._uncharged: defaultdict[str, float] = defaultdict(float)
        self._able_at = time.monotonic()
        self._wanted = asyncio.Event()
        self._next_round = asyncio.Event()
        self._chores: set[asyncio.Task[None]] = set()
        self._leaving: set[asyncio.Task[None]] = set()
        self._handing_over: asyncio.Task[None] | None = None

    @property
    def fresher(self) -> dict[str, JobRow]:
        """The jobs of which this process knows more than the store does."""
        return {job_id: live.job for job_id, live in self.live.items()}

    async def start(self) -> None:
        sampler_version()  # Read now, since an upgrade may replace the files under a running service.
        await self._scheduler.engine.start(self._scheduler.dispatch)
        with suppress(StoreUnavailable):
            await self._heartbeat()
        spawn(self._chores, self._rounds())
        spawn(self._chores, repeat(self._heartbeat, lambda _: HEARTBEAT_SECONDS))
        # However many and large the states are, saving them takes a small share of the time.
        spawn(self._chores, repeat(self.checkpoint_all, lambda took: max(CHECKPOINT_SECONDS, min(10 * took, 30))))

    def hand_over(self) -> asyncio.Task[None]:
        """Stop running, store each job and give up its lease. Another replica, or the next start, goes on with it."""
        if self._handing_over is None:
            for task in (*self._chores, *self._loading.values()):
                task.cancel()
            self._next_round.set()
            running = [live for live in self.live.values() if not live.run.over]
            for live in running:
                live.run.halt()
            for live in running:
                self._on_leaving(live)
            self._handing_over = asyncio.create_task(self._retire())
        return self._handing_over

    def wake(self) -> None:
        """Hold a round now, since the queue has changed."""
        self._wanted.set()

    async def welcome(self, job_id: str, build: Callable[[], Restored] | None = None) -> None:
        """Start a job that has just been queued, with a head start, if it has a place. `build` saves loading it."""
        self._arrivals[job_id] = build
        try:
            await self.round()
            if loading := self._loading.get(job_id):
                await asyncio.wait([loading])
        finally:
            self._arrivals.pop(job_id, None)

    async def round(self) -> None:
        """Wait for a round that begins after this call."""
        if self._handing_over is None:
            self.wake()
            await self._next_round.wait()

    def drop(self, live: LiveJob) -> None:
        """Forget a job that is no longer this replica's."""
        if self.live.get(live.job.id) is live:
            del self.live[live.job.id]
            live.let_go()
            self._scheduler.remove(live.run, live.job.owner)
            self._count_cpu(live)
            self.wake()

    async def checkpoint_all(self) -> None:
        for live in tuple(self.live.values()):
            try:
                if live.unsaved and not live.run.over:
                    await live.checkpoint()
            except StoreDamaged:
                continue
            except StoreUnavailable:
                return
            except Exception as error:
                live.run.crashed(error)

    async def _rounds(self) -> None:
        while True:
            done, self._next_round = self._next_round, asyncio.Event()
            self._wanted.clear()
            try:
                await self._reconcile()
            except StoreUnavailable:
                pass
            except Exception:
                log.exception("round failed")
            finally:
                done.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(ROUND_SECONDS if self.live or self._store.shared else HEARTBEAT_SECONDS):
                    await self._wanted.wait()

    async def _reconcile(self) -> None:
        demand = self._demand()
        grant = await self._store.write(queue.claim, demand, flush=False)
        for owner, turn in grant.turns.items():
            if turn != demand.turns.get(owner):
                holder = self.live.get(turn.id or "")
                self._turn_began[owner] = holder.run.served_seconds if holder else 0.0
        self._turns = grant.turns
        for job_id, live in tuple(self.live.items()):
            lease = grant.held.get(job_id)
            if live.run.over:
                continue
            if lease is None or lease.token != live.lease.token:
                log.info("job is no longer held here", extra={"job": job_id})
                self.drop(live)
            elif lease.cancelled:
                live.run.end("cancelled")
            else:
                live.lease = lease
                if job_id not in grant.wanted:
                    live.run.drain()
        for job_id, lease in grant.held.items():
            if job_id not in self.live and job_id not in self._loading:
                self._loading[job_id] = asyncio.create_task(self._load(lease))

    def _demand(self) -> Demand:
        workers, held = self._scheduler.engine.size, self.live.items()
        if not self._store.shared or self._scheduler.engine.status().workers:
            self._able_at = time.monotonic()
        return Demand(
            self._id,
            sampler_version(),
            # Twice the workers, so that each has a job at hand while others are being stored or loaded.
            front=max(4, 2 * workers),
            # With fewer, the workers would turn to long jobs whenever short ones are being stored or loaded.
            trials=max(8, 2 * workers),
            turns={owner: self._present_turn(owner, turn) for owner, turn in self._turns.items()},
            tried=[job_id for job_id, live in held if 0 < live.lease.trial <= live.run.served_seconds],
            leaving={job_id for job_id, live in held if live.run.over or live.run.draining},
            paused=self._keyring.exhausted,
            able=time.monotonic() - self._able_at < WORKERLESS_SECONDS,
        )

    def _present_turn(self, owner: str, turn: Turn) -> Turn:
        if not (live := self.live.get(turn.id or "")):
            return turn
        length = max(TURN_SECONDS, TURN_LOADS * live.load_seconds)
        return turn._replace(id=None) if live.run.served_seconds - self._turn_began[owner] >= length else turn

    async def _load(self, lease: Lease) -> None:
        started = time.monotonic()
        try:
            try:
                if build := self._arrivals.get(lease.id):
                    self._arrivals[lease.id] = None
                    self._launch(build(), lease)
                elif stored := await self._store.read(_read_if_held, lease):
                    restored = await checkpoints.restore(stored, self._intake)
                    self._launch(restored, lease).load_seconds = time.monotonic() - started
            except StoreDamaged as damage:
                await self._fail(lease, ApiError(500, damage.problem.detail))
            except ApiError as error:
                if error.status == 503:
                    raise
                await self._fail(lease, error)
            except Exception:
                log.exception("job crashed", extra={"job": lease.id})
                await self._fail(lease, internal_error())
        except ApiError:  # The lease stands, so a later round loads the job again.
            await asyncio.sleep(CHECKPOINT_SECONDS)
        finally:
            del self._loading[lease.id]

    async def _fail(self, lease: Lease, error: ApiError) -> None:
        """End a job that cannot be loaded."""
        if job := await self._store.write(_store_failure, lease, error.json()):
            self._count_end(job)
        self.wake()

    def _launch(self, restored: Restored, lease: Lease) -> LiveJob:
        recipe = Recipe(lease.id, restored.source, self._limits, restored.fold.problem.simulators)
        feed = self._feeds.open(restored.job)
        live = LiveJob(restored, lease, recipe, feed, self._store, self._metrics, self._on_leaving)
        self.live[lease.id] = live
        try:
            live.resume()
        except Exception as error:
            live.run.crashed(error)
        if not live.run.over:
            head_start = lease.trial > 0 and lease.id in self._arrivals
            self._scheduler.add(live.run, lease.owner, lease.priority, head_start)
        return live

    def _on_leaving(self, live: LiveJob) -> None:
        self._scheduler.remove(live.run, live.job.owner)
        spawn(self._leaving, self._store_leaver(live))
        self.wake()

    async def _store_leaver(self, live: LiveJob) -> None:
        while self.live.get(live.job.id) is live:
            try:
                if await live.leave() and live.job.ended:
                    self._count_end(live.job)
            except StoreUnavailable:
                await asyncio.sleep(CHECKPOINT_SECONDS)
            except Exception:
                log.exception("job crashed", extra={"job": live.job.id})
                await asyncio.sleep(CHECKPOINT_SECONDS if live.ending else 0)
                live.fail_instead(internal_error())
            else:
                self.drop(live)

    async def _heartbeat(self) -> None:
        for live in self.live.values():
            self._count_cpu(live)
        used, store = dict(self._uncharged), self._store
        ballast = secrets.token_bytes(BALLAST_BYTES) if store.trouble else None
        self._keyring.update(await store.probe(_renew, self._id, not store.shared, ballast, used))
        for owner, seconds in used.items():
            self._uncharged[owner] -= seconds

    async def _retire(self) -> None:
        with suppress(TimeoutError, StoreUnavailable):
            async with asyncio.timeout(HAND_OVER_SECONDS):
                await asyncio.gather(*self._leaving)
                await self._store.write(_retire, self._id, dict(self._uncharged), flush=False)

    def _count_cpu(self, live: LiveJob) -> None:
        if live.job.owner != EVERYONE:
            self._uncharged[live.job.owner] += live.new_cpu_seconds()

    def _count_end(self, job: JobRow) -> None:
        self._metrics.ended.labels(job.kind, job.status).inc()
        log.info("job ended", extra={"job": job.id, "kind": job.kind, "status": job.status})


def _read_if_held(db: Connection, lease: Lease) -> Stored | None:
    return checkpoints.read(db, lease.id) if queue.holds(db, lease) else None


def _store_failure(db: Connection, lease: Lease, error: bytes) -> JobRow | None:
    if not queue.holds(db, lease):
        return None
    job = jobs.find(db, lease.id, EVERYONE)
    job = replace(job, status="failed", finished_at=timestamp(), error=error, result=None, reliable=None)
    jobs.save(db, lease, job)
    return job


def _renew(db: Connection, replica: str, alone: bool, ballast: bytes | None, used: dict[str, float]) -> list[keys.Key]:
    queue.renew(db, replica, sampler_version(), alone, ballast)
    keys.charge(db, used)
    return keys.every(db)


def _retire(db: Connection, replica: str, used: dict[str, float]) -> None:
    keys.charge(db, used)
    queue.retire(db, replica)
