"""What readers of a job watch, whether it runs here, runs on another replica or waits in the store."""

import asyncio
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

from service.errors import ApiError
from service.jobs.history import History
from service.storage import jobs
from service.storage.rows import EVERYONE, JobRow, timestamp
from service.storage.store import Connection, Store, StoreDamaged

POLL_SECONDS = 0.1


def poll_pause(took: float) -> float:
    """The wait between looks at the store. However much is watched, they take a small share of the time."""
    return min(max(POLL_SECONDS, 10 * took), 1.0)


class Feed:
    """A job's latest state and its results so far. Readers pull from it, so a slow one holds up nothing."""

    def __init__(self, job: JobRow, history: History, revision: tuple[Any, ...] | None = None) -> None:
        self.job, self.history = job, history
        self.live = False
        """Whether the job runs here, and so brings its own news."""
        self.revision = revision
        """Otherwise, the state of the store that this reflects."""
        self.closed = False
        """The service is stopping, and there will be no more news."""
        self._changed = asyncio.Event()

    @property
    def end_id(self) -> int:
        """The id of the `end` event. It follows the last result's, which released clients resume from."""
        return self.history.last_sequence + 1

    def notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def changed(self, seconds: float) -> bool:
        """Wait for news, and say whether any came in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._changed.wait()
        return False

    async def wait_for_end(self, seconds: float) -> JobRow:
        deadline = time.monotonic() + seconds
        while not (self.job.ended or self.closed) and (left := deadline - time.monotonic()) > 0:
            await self.changed(left)
        return self.job


class Feeds:
    """One feed for each unfinished job that runs here or has a reader. Those of other jobs follow the store."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._feeds: WeakValueDictionary[str, Feed] = WeakValueDictionary()
        self.closed = False

    async def watch(self, job: JobRow) -> Feed:
        if not job.ended and (feed := self._unfinished(job.id)):
            return feed
        stored = await self._store.read(_read, job.id)
        return stored if stored.job.ended else self._unfinished(job.id) or self._register(stored)

    def open(self, job: JobRow, revision: tuple[Any, ...] | None = None) -> Feed:
        """The feed of an unfinished job, without a look at the store."""
        return self._unfinished(job.id) or self._register(Feed(job, History(), revision))

    async def refresh(self) -> None:
        """Bring the feeds of jobs that do not run here up to date."""
        known = {feed.job.id: feed for feed in self._feeds.values() if not (feed.live or feed.job.ended)}
        if not known:
            return
        news = await self._store.read(_news, {job_id: feed.revision for job_id, feed in known.items()})
        for job_id, stored in news.items():
            feed = known[job_id]
            if feed.live or feed.job.ended:
                continue
            if stored:
                feed.job, feed.history, feed.revision = stored.job, stored.history, stored.revision
            else:  # It was deleted.
                feed.job = replace(feed.job, status="cancelled", finished_at=timestamp())
            feed.notify()

    def close(self) -> None:
        self.closed = True
        for feed in self._feeds.values():
            feed.closed = True
            feed.notify()

    def _unfinished(self, job_id: str) -> Feed | None:
        """A feed ends with its job. If the job is extended, it gets a new one."""
        feed = self._feeds.get(job_id)
        return None if feed is None or feed.job.ended else feed

    def _register(self, feed: Feed) -> Feed:
        feed.closed = self.closed
        self._feeds[feed.job.id] = feed
        return feed


def _read(db: Connection, job_id: str, revision: tuple[Any, ...] | None = None) -> Feed:
    job = jobs.find(db, job_id, EVERYONE)
    try:
        history = History(jobs.history(db, job_id))
    except StoreDamaged:  # A reader can still have the job's end.
        history = History()
    if job.ended and job.result:
        history.end_with(job.result)
    with suppress(StoreDamaged):
        revision = revision or jobs.revisions(db, [job_id])[job_id]
    return Feed(job, history, revision)


def _news(db: Connection, known: dict[str, tuple[Any, ...] | None]) -> dict[str, Feed | None]:
    """The jobs that have changed, with None for those that are gone."""
    present = jobs.revisions(db, list(known))
    news: dict[str, Feed | None] = dict.fromkeys(known.keys() - present.keys())
    for job_id, revision in present.items():
        if revision != known[job_id]:
            with suppress(ApiError):  # One damaged job must not silence the others.
                news[job_id] = _read(db, job_id, revision)
    return news
