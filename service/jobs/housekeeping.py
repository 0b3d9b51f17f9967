"""What the service does by the clock and not on request."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from service.storage import datasets, jobs, sweeps
from service.storage.rows import timestamp
from service.storage.store import Store, StoreUnavailable

log = logging.getLogger(__name__)


async def repeat(chore: Callable[[], Awaitable[None]], pause: Callable[[float], float]) -> None:
    """Do the chore for ever, whatever fails. `pause` gives the seconds to wait, from those that it last took."""
    while True:
        started = time.monotonic()
        try:
            await chore()
        except StoreUnavailable:
            pass
        except Exception:
            log.exception("chore failed")
        await asyncio.sleep(pause(time.monotonic() - started))


def spawn(group: set[asyncio.Task[None]], work: Coroutine[Any, Any, None]) -> None:
    """Start a task, which `group` holds until it is done."""
    task = asyncio.create_task(work)
    group.add(task)
    task.add_done_callback(group.discard)


async def expire(store: Store, days: float) -> None:
    """Delete what is older than `days`, in small steps so that other writes get their turns."""
    cutoff, deleted = timestamp(days), 0
    for kind in (datasets, jobs, sweeps):
        while count := await store.write(kind.expire, cutoff, flush=False):
            deleted += count
    if deleted:
        await store.erase_deleted()
