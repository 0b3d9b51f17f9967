"""What users can do with sweeps. Each point is an ordinary job, which waits in the store like any other."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import TypeVar

from service import offload
from service.errors import ApiError, invalid
from service.jobs import extension, points
from service.jobs.feeds import poll_pause
from service.jobs.registry import CANCEL_SECONDS, Jobs
from service.jobs.tabulation import sweep_results
from service.storage import documents, jobs, queue, sweeps
from service.storage.rows import Idempotency, JobRow
from service.storage.store import Connection, StoreUnavailable
from service.storage.sweeps import SweepRow

T = TypeVar("T")

# Points are checked so many at a time, and other requests get their turns in between.
BATCH = 20
# Each point is checked with all its data, and what is not shared is held until the sweep is stored.
MOST_CHECKED_BYTES, MOST_STORED_BYTES = 4 * 2**30, 256 * 2**20


class Sweeps:
    """The life cycle of sweeps, as the routes see it."""

    def __init__(self, registry: Jobs) -> None:
        self._jobs, self._store, self._replica = registry, registry.store, registry.replica
        self._limits, self._max_queue = registry.settings.limits, registry.settings.max_queue

    async def submit(self, body: bytes, caller: str, idempotency_key: str | None) -> str:
        """The sweep's id. Nothing is stored unless every point is a valid job."""
        plan = await offload.apart(len(body), points.plan, body, self._limits)
        request = Idempotency(idempotency_key, plan.fingerprint) if idempotency_key else None
        if earlier := await self._store.read(jobs.repeated, "sweeps", caller, request):
            return earlier
        self._jobs.check_memory()
        await self._store.read(queue.enter, caller, self._max_queue)  # Refuse before the long check, not after it.
        checked, parts = await self._check(plan, caller)
        grid, spec = [await offload.here(len(text), documents.cut, text, parts) for text in (plan.grid, plan.spec)]
        new = sweeps.NewSweep(secrets.token_hex(8), plan.label, plan.pointers, grid, spec, checked)
        sweep_id = await self._store.write(sweeps.add, new, parts, caller, request, self._max_queue)
        if sweep_id == new.id:
            for kind, count in Counter(job.kind for job in checked).items():
                self._jobs.metrics.submitted.labels(kind).inc(count)
            self._replica.wake()
        return sweep_id

    async def get(self, sweep_id: str, caller: str) -> SweepRow:
        return await self._store.read(sweeps.find, sweep_id, caller, self._replica.fresher)

    async def spec(self, sweep_id: str) -> bytes:
        """Of a sweep that the caller is known to see."""
        return await self._store.read(sweeps.spec, sweep_id)

    async def follow(self, sweep: SweepRow) -> AsyncIterator[SweepRow]:
        """The sweep now and at each later look, until it ends or the service stops."""
        yield sweep
        took = 0.0
        while not (sweep.ended or self._jobs.feeds.closed):
            await asyncio.sleep(poll_pause(took))
            started = time.monotonic()
            try:
                sweep = await self.get(sweep.id, sweep.owner)
            except StoreUnavailable:
                pass
            except ApiError:
                sweep = sweep.deleted()
            took = time.monotonic() - started
            yield sweep

    async def wait_for_end(self, sweep: SweepRow, seconds: float) -> SweepRow:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                async for latest in self.follow(sweep):
                    sweep = latest
        return sweep

    async def results(self, sweep: SweepRow) -> bytes:
        """The columns of the table with a row a point, as JSON."""
        grid, rows = await self._store.read(_read_points, sweep.id, self._replica.fresher)
        size = len(grid) + sum(len(job.result or b"") for _, job in rows)
        return await offload.apart(size, sweep_results, sweep.pointers, grid, rows)

    async def cancel(self, sweep_id: str, caller: str) -> None:
        if not (await self.get(sweep_id, caller)).ended:
            await self._store.write(jobs.cancel, "sweep", sweep_id)
            await self._replica.round()
            await self.wait_for_end(await self.get(sweep_id, caller), CANCEL_SECONDS)

    async def extend(self, sweep_id: str, caller: str, body: bytes) -> None:
        """Points that failed through their own fault, or have used up the new rule's time, stay as they are."""
        sweep = await self.get(sweep_id, caller)
        stop = await offload.apart(len(body), extension.parse, body, self._limits)
        if not sweep.ended:
            raise ApiError(409, f"Only a sweep that has ended can go on; this is {sweep.status}.")
        _, rows = await self._store.read(_read_points, sweep_id, self._replica.fresher)
        ended = [job for _, job in rows if extension.can_go_on(job)]
        self._jobs.check_stored(ended)
        reopened: list[jobs.Reopening] = []
        old_spec, rule = await self.spec(sweep_id), stop.model_dump(exclude_unset=True)
        spec, parts = await offload.apart(len(old_spec), points.with_stop, old_spec, rule)
        refusal = ApiError(409, "No point of the sweep can go on: each has failed through a fault in its spec.")
        for batch in _batches(ended):
            read = await self._store.read(extension.read, batch)
            size = _long_work(len(read[0][2]))
            found, more, late = await offload.apart(size, extension.reopenings, read, stop, self._limits, False)
            reopened, parts, refusal = reopened + found, more | parts, late or refusal
        if not reopened:
            raise refusal
        await self._store.write(sweeps.reopen, sweep_id, spec, reopened, parts, self._max_queue)
        self._replica.wake()

    async def delete(self, sweep_id: str, caller: str) -> None:
        await self._store.write(sweeps.delete, sweep_id, caller)
        await self._jobs.after_deleting(sweep_id)

    async def _check(self, plan: points.Plan, caller: str) -> tuple[list[jobs.NewJob], documents.Parts]:
        every = list(enumerate(await offload.apart(len(plan.grid), points.expand, plan.grid)))
        checked: list[jobs.NewJob] = []
        parts: documents.Parts = {}
        checked_bytes = own_bytes = 0
        for dataset, group in groupby(every, lambda entry: entry[1].get("/dataset", plan.dataset)):
            # What is no id at all is left for the job's own check to refuse.
            columns = await self._jobs.columns(dataset if isinstance(dataset, str) else None, caller, "/job/dataset")
            size = _long_work(len(plan.spec) + len(columns or b""))
            for batch in _batches(list(group)):
                found, more, read = await offload.apart(
                    size, points.check, plan.job, plan.field, batch, columns, self._limits
                )
                checked += found
                parts = more | parts
                checked_bytes += read
                own_bytes += sum(len(job.spec) + len(job.source or b"") for job in found)
                scale = len(every) / len(checked)
                _check_size(scale * checked_bytes, scale * own_bytes + sum(map(len, parts.values())), len(every))
        return checked, parts


def _check_size(checked_bytes: float, stored_bytes: float, count: int) -> None:
    for size, limit, what in (
        (checked_bytes, MOST_CHECKED_BYTES, "with their data"),
        (stored_bytes, MOST_STORED_BYTES, "besides the data that they share"),
    ):
        if size > limit:
            amounts = f"about {size / 2**20:,.0f} MiB of JSON {what}; the limit is {limit >> 20:,} MiB"
            raise invalid(("", f"The {count:,} points would hold {amounts}. Split the sweep."))


def _long_work(size: int) -> int:
    """A batch must not take the threads that check small single jobs, however small its points are."""
    return max(size, offload.SMALL_BYTES + 1)


def _batches(items: Sequence[T]) -> list[list[T]]:
    return [list(items[start : start + BATCH]) for start in range(0, len(items), BATCH)]


def _read_points(db: Connection, sweep_id: str, fresher: dict[str, JobRow]) -> tuple[bytes, list[tuple[int, JobRow]]]:
    rows = [(place, job if job.ended else fresher.get(job.id, job)) for place, job in jobs.of_sweep(db, sweep_id)]
    return sweeps.grid(db, sweep_id), rows
