"""Logs as JSON Lines on standard error, and the record of each request."""

import asyncio
import json
import logging
import time
from datetime import UTC, datetime

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.errors import ApiError
from service.metrics import Metrics

log = logging.getLogger(__name__)

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}
_METHODS = ("GET", "HEAD", "POST", "DELETE")
_POLLED = ("/healthz", "/readyz", "/metrics")


class JsonFormatter(logging.Formatter):
    """Whatever is passed as `extra` becomes a field. Being JSON, no user's text can forge a line."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": moment, "level": record.levelname.lower(), "event": record.getMessage()}
        entry |= {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def configure_logs(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, logging.getLevelName(level.upper())), force=True)
    logging.captureWarnings(True)
    for package in ("service", "workers"):
        logging.getLogger(package).setLevel(level.upper())
    # On import, Dask gives these their own levels and a handler that writes plain text.
    for name in ("distributed", "distributed.client", "distributed.gc", "tornado", "tornado.application"):
        logger = logging.getLogger(name)
        logger.handlers.clear()
        logger.propagate = True
        if name.startswith("distributed"):
            logger.setLevel(logging.NOTSET)


class RequestLog:
    """Logs and counts each request. Headers and query strings are left out, since a key may be in them."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, answered = time.monotonic(), False

        async def observe(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                message["headers"] = [*message.get("headers", ()), (b"x-content-type-options", b"nosniff")]
                self._record(scope, message["status"], time.monotonic() - started)
            await send(message)

        try:
            await self._app(scope, receive, observe)
        except asyncio.CancelledError:
            # Only a shutdown cancels a request. uvicorn would answer 500, and log a traceback.
            if not answered:
                stopping = ApiError(503, "The service is stopping. Try again shortly.", headers={"Retry-After": "1"})
                await stopping.response()(scope, receive, observe)
        except Exception:
            if not answered:
                self._record(scope, 500, time.monotonic() - started)
            raise

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        route = getattr(scope.get("route"), "path", "other")
        method = scope["method"] if scope["method"] in _METHODS else "other"
        self._metrics.requests.labels(method, route, status).inc()
        self._metrics.latency.labels(route).observe(seconds)
        fields = {"method": method, "path": scope["path"][:200], "status": status, "ms": round(1000 * seconds, 1)}
        log.log(logging.DEBUG if route in _POLLED else logging.INFO, "request", extra=fields)
