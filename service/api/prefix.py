"""Serving under a proxy's path prefix."""

from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class PathPrefix:
    """Takes the prefix off each request, unless the proxy has, and puts it on each `Location`.

    So the rest of the service, its rules of access included, sees the same paths with or without a proxy.
    """

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        if scope["path"] == self._prefix:  # The dashboard's links are relative, and need the slash.
            return await RedirectResponse(f"{self._prefix}/")(scope, receive, send)
        if scope["path"].startswith(f"{self._prefix}/"):
            raw_path = scope["raw_path"].removeprefix(self._prefix.encode())
            scope = {**scope, "path": scope["path"].removeprefix(self._prefix), "raw_path": raw_path}

        async def add_prefix(message: Message) -> None:
            if message["type"] == "http.response.start" and "location" in (headers := MutableHeaders(scope=message)):
                # The router's redirects name a host, which behind a proxy may not be the one that the client knows.
                headers["location"] = (
                    self._prefix + urlsplit(headers["location"])._replace(scheme="", netloc="").geturl()
                )
            await send(message)

        await self._app(scope, receive, add_prefix)
