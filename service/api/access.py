"""Who may call the service."""

import hmac
import os
import secrets
import sys
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from service.errors import ApiError
from service.settings import Settings, StartupError, is_loopback

HEALTH_PATHS = ("/healthz", "/readyz")
# These hold nothing of anyone's, and a browser must load them before it can ask for the key.
KEYLESS_PATHS, KEYLESS_PREFIX = ("/", "/docs", "/openapi.json", "/favicon.ico"), "/static/"


def required_key(settings: Settings) -> str | None:
    """The key that requests must bear, if any. Beyond loopback one is made at the first start, and kept."""
    if settings.api_key:
        return settings.api_key.get_secret_value().strip()
    if settings.on_loopback or settings.no_auth:
        return None
    path = settings.data_dir / "api-key"
    try:
        if path.exists() and (key := path.read_text().strip()):
            print(f"Requests need the API key in {path}", file=sys.stderr)
            return key
        key = secrets.token_urlsafe(32)
        with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(key + "\n")
    except OSError as error:
        raise StartupError(f"The API key cannot be kept in {path}: {error}.") from None
    print(f"Requests need this API key, which is kept in {path}: {key}", file=sys.stderr)
    return key


class Access:
    def __init__(self, app: ASGIApp, settings: Settings, key: str | None) -> None:
        self._app, self._key, self._on_loopback = app, key, settings.on_loopback
        self._allowed = {_hostname(name.strip()) for name in settings.allowed_hosts.split(",")} - {""}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None
        if scope["type"] == "http" and scope["path"] not in HEALTH_PATHS:
            headers = Headers(scope=scope)
            refusal = self._check_site(headers) or self._check_key(scope["path"], headers)
        await (refusal.response() if refusal else self._app)(scope, receive, send)

    def _check_site(self, headers: Headers) -> ApiError | None:
        """Any web page can make a browser call loopback, directly or by pointing its own name there."""
        if self._key and not self._on_loopback:
            return None
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        if self._on_loopback and not is_loopback(name := _hostname(host)) and name not in self._allowed:
            return ApiError(403, f"The service does not answer to the host '{host}'. See REWEIGH_ALLOWED_HOSTS.")
        if origin is None:
            # An image or a script on another site's page sends no Origin. A link followed from there is harmless.
            foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
            foreign = foreign and headers.get("sec-fetch-dest") != "document"
        else:
            site = origin.partition("://")[2]
            foreign = site.lower() != host.lower() and _hostname(site) not in self._allowed
        return ApiError(403, "Requests from another web origin are refused.") if foreign else None

    def _check_key(self, path: str, headers: Headers) -> ApiError | None:
        if self._key is None or path in KEYLESS_PATHS or path.startswith(KEYLESS_PREFIX):
            return None
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), self._key.encode()):
            return None
        detail = "The API key is wrong." if given else "Send the API key in a header: 'Authorization: Bearer KEY'."
        return ApiError(401, detail, headers={"WWW-Authenticate": "Bearer"})


def _hostname(authority: str) -> str:
    try:
        return "" if "@" in authority else urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""
