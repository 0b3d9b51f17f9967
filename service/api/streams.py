"""A job's results as server-sent events or JSON Lines."""

import asyncio
from contextlib import suppress

from fastapi import Response
from starlette.types import Receive, Scope, Send

from service.errors import too_busy
from service.jobs.live import Feed

SSE, JSON_LINES = "text/event-stream", "application/jsonl"
KEEP_ALIVE_SECONDS = 15
# A reader that takes nothing for this long gives up its place.
STUCK_SECONDS = 60


class Streams:
    """Counts the open streams."""

    def __init__(self, limit: int) -> None:
        self.limit, self.open = limit, 0


class EventStream(Response):
    """Replays the results after `last_seen` that the history still holds, follows the job, and gives its end."""

    def __init__(self, feed: Feed, last_seen: int, media_type: str, streams: Streams) -> None:
        self.status_code, self.media_type, self.background = 200, media_type, None
        self.init_headers({"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
        self._feed, self._last_seen, self._streams = feed, last_seen, streams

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

        feed, seen = self._feed, self._last_seen
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        while True:
            if fresh := feed.history.after(seen):
                seen = fresh[-1][0]
                await write(b"".join(self._event(b"estimate", result, sequence) for sequence, result in fresh))
            elif feed.job.ended or feed.closed:
                # Without an `end`, a client knows to connect again.
                return await write(self._event(b"end", feed.job.json()) if feed.job.ended else b"", more=False)
            elif not await feed.changed(KEEP_ALIVE_SECONDS) and self.media_type == SSE:
                await write(b": waiting\n\n")

    def _event(self, name: bytes, data: bytes, sequence: int | None = None) -> bytes:
        if not data.isascii():  # JSON lets these stand in a string, but many clients take them for a line's end.
            for separator in "\x85\u2028\u2029":
                data = data.replace(separator.encode(), b"\\u%04x" % ord(separator))
        if self.media_type == SSE:
            return b"event: %b\n%bdata: %b\n\n" % (name, b"" if sequence is None else b"id: %d\n" % sequence, data)
        return b'{"event":"%b",%b"data":%b}\n' % (name, b"" if sequence is None else b'"id":%d,' % sequence, data)


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
