"""The news of a job or a sweep, as server-sent events or JSON Lines."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress

from fastapi import Request, Response
from starlette.types import Receive, Scope, Send

from service.errors import too_busy
from service.jobs.feeds import Feed
from service.storage.sweeps import SweepRow

SSE, JSON_LINES = "text/event-stream", "application/jsonl"
KEEP_ALIVE_SECONDS = 15
# A reader that takes nothing for this long gives up its place.
STUCK_SECONDS = 60

Event = tuple[bytes, int, bytes]
"""Its name, its id and its JSON."""
Events = AsyncIterator[list[Event]]
"""Those that are sent together. None at all is a sign of life. If the last is no `end`, a client connects again."""


async def job_events(feed: Feed, seen: int, spec: bytes | None) -> Events:
    """Replays the results after `seen` that the history still holds, follows the job, and gives its end."""
    while True:
        if fresh := feed.history.after(seen):
            seen = fresh[-1][0]
            yield [(b"estimate", sequence, result) for sequence, result in fresh]
        elif feed.job.ended:
            yield [(b"end", feed.end_id, feed.job.json(spec))]
            return
        elif feed.closed:
            return
        elif not await feed.changed(KEEP_ALIVE_SECONDS):
            yield []


async def sweep_events(states: AsyncIterator[SweepRow], spec: bytes | None) -> Events:
    """Each `progress` event holds the whole state, so nothing needs replaying."""
    shown, shown_at = None, time.monotonic()
    async for sweep in states:
        if sweep.counts != shown:
            shown, shown_at = sweep.counts, time.monotonic()
            yield [(b"progress", sweep.sequence, sweep.json(None))]
        if sweep.ended:
            yield [(b"end", sweep.end_id, sweep.json(spec))]
        elif time.monotonic() - shown_at > KEEP_ALIVE_SECONDS:
            shown_at = time.monotonic()
            yield []


class Streams:
    """Counts the open streams."""

    def __init__(self, limit: int) -> None:
        self.limit, self.open = limit, 0


class EventStream(Response):
    """Sends events in the form that the request accepts, for as long as the reader stays and reads."""

    def __init__(self, request: Request, events: Events) -> None:
        accept = request.headers.get("accept", "").lower()
        self.media_type = JSON_LINES if JSON_LINES in accept or "application/x-ndjson" in accept else SSE
        self.status_code, self.background = 200, None
        self.init_headers({"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
        self._events = events
        self._streams: Streams = request.app.state.streams

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        streams = self._streams
        if streams.open >= streams.limit:
            refusal = too_busy(f"{streams.limit} streams are open, which is the limit. Poll the job, or try again.")
            return await refusal.response()(scope, receive, send)
        streams.open += 1
        tasks = [asyncio.create_task(self._write(send)), asyncio.create_task(_disconnection(receive))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            with suppress(TimeoutError):
                done.pop().result()
        finally:
            streams.open -= 1
            for task in tasks:
                task.cancel()

    async def _write(self, send: Send) -> None:
        async def write(body: bytes, more: bool = True) -> None:
            async with asyncio.timeout(STUCK_SECONDS):
                await send({"type": "http.response.body", "body": body, "more_body": more})

        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        async for events in self._events:
            if events:
                await write(b"".join(self._encode(*event) for event in events))
            elif self.media_type == SSE:
                await write(b": waiting\n\n")
        await write(b"", more=False)

    def _encode(self, name: bytes, event_id: int, data: bytes) -> bytes:
        if not data.isascii():  # JSON lets these stand in a string, but many clients take them for a line's end.
            for separator in "\x85\u2028\u2029":
                data = data.replace(separator.encode(), b"\\u%04x" % ord(separator))
        if self.media_type == SSE:
            return b"event: %b\nid: %d\ndata: %b\n\n" % (name, event_id, data)
        return b'{"event":"%b","id":%d,"data":%b}\n' % (name, event_id, data)


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
