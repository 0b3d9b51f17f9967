"""uvicorn's HTTP connection, made fit for whatever connects to it."""

import asyncio
import logging
from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from service.errors import PROBLEM_JSON, ApiError

log = logging.getLogger(__name__)

# Counted by whole reads, so it must be well above the 256 KiB of one.
MOST_HEADER_BYTES = 2**20
# Each time that this much more of a body has come, its client has the whole time limit again.
PROGRESS_BYTES = 1024


class Connection(HttpToolsProtocol):
    """Bounds a request's headers and the time that it may take to arrive, and declines offers to change protocol."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._patience: float = self.config.app.state.settings.max_silence_seconds  # type: ignore[union-attr]
        self._timer: asyncio.TimerHandle | None = None
        self._header_bytes = self._body_bytes = 0
        self._arriving = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._restart_timer()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._header_bytes += len(data)
        if self._header_bytes > MOST_HEADER_BYTES:
            log.warning("headers too large")
            return self.send_400_response(f"The request's URL and headers are larger than {MOST_HEADER_BYTES:,} bytes.")
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = self._without_upgrade() + data[upgrade.args[0] :]
            except httptools.HttpParserError:
                log.warning("invalid HTTP")
                return self.send_400_response("Invalid HTTP request received.")
        if self._timer is None and not self._answering:  # Blank lines begin no request.
            self._restart_timer()

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._arriving = True
        self._restart_timer()

    def on_headers_complete(self) -> None:
        self._header_bytes = 0
        if self.parser.get_method() == b"CONNECT":
            raise ValueError("not a proxy")  # The parser makes it a 400.
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._header_bytes = 0
        self._body_bytes += len(body)
        if self._body_bytes >= PROGRESS_BYTES:
            self._restart_timer()
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._arriving = False
            self._stop_timer()
            super().on_message_complete()

    @property
    def _answering(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def _without_upgrade(self) -> bytes:
        """The head of the request, for a new parser. After `Upgrade: h2c`, the old one takes the body for HTTP/2."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        fields = (b"%b: %b\r\n" % field for field in self.headers if field[0] != b"upgrade")
        self.parser = httptools.HttpRequestParser(self)
        return b"%b %b HTTP/%b\r\n%b\r\n" % (method, self.url, version, b"".join(fields))

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _restart_timer(self) -> None:
        self._stop_timer()
        self._timer, self._body_bytes = self.loop.call_later(self._patience, self._time_out), 0

    def _time_out(self) -> None:
        if self.flow.read_paused:  # It is the service that is not reading.
            return self._restart_timer()
        routed = self.cycle is not None and self.cycle.scope is self.scope
        answered = self.cycle.response_started if routed else self._answering
        if self._arriving and not answered:
            body = ApiError(408, f"The rest of the request did not come within {self._patience:g} seconds.").json()
            head = f"HTTP/1.1 408 {HTTPStatus(408).phrase}\r\nconnection: close\r\ncontent-type: {PROBLEM_JSON}\r\n"
            self.transport.write(f"{head}content-length: {len(body)}\r\n\r\n".encode() + body)
        if routed:
            self.cycle.disconnected = self.scope["state"]["timed_out"] = True
        self.transport.close()
