"""What the service does by the clock and not on request: it checkpoints unfinished jobs, and expires old ones."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from service.jobs.live import LiveJob
from service.storage.database import StoreUnavailable
from service.storage.store import Store, timestamp

CHECKPOINT_SECONDS = 1.0


async def checkpoint_all(jobs: Mapping[str, LiveJob]) -> None:
    for live in tuple(jobs.values()):
        try:
            if live.unsaved and not live.ending:
                await live.checkpoint()
        except StoreUnavailable:
            return
        except Exception as error:
            live.run.crashed(error)


async def checkpoint_for_ever(jobs: Mapping[str, LiveJob]) -> None:
    while True:
        started = time.monotonic()
        await checkpoint_all(jobs)
        # However many and large the states are, saving them takes a small share of the time.
        await asyncio.sleep(max(CHECKPOINT_SECONDS, 10 * (time.monotonic() - started)))


async def expire_for_ever(
    store: Store, days: float, live: Mapping[str, LiveJob], lock: Callable[[str], asyncio.Lock]
) -> None:
    """`lock` gives a job's lock, so that none is deleted while it is being extended."""
    while True:
        with suppress(StoreUnavailable):
            cutoff = timestamp(days)
            await store.delete_datasets_before(cutoff)
            for job_id in await store.ended_before(cutoff):
                async with lock(job_id):
                    if job_id not in live:
                        await store.expire(job_id, cutoff)
        await asyncio.sleep(min(max(days * 86_400 / 10, 0.1), 600))
