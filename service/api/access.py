"""Who may call the service."""

import hmac
import os
import secrets
import sys
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from service.errors import ApiError
from service.jobs.keyring import Keyring
from service.settings import Settings, StartupError, is_loopback
from service.storage import keys
from service.storage.rows import EVERYONE
from service.storage.store import Store

HEALTH_PATHS = ("/healthz", "/readyz")
# These hold nothing of anyone's, and a browser must load them before it can ask for the key.
KEYLESS_PATHS, KEYLESS_PREFIX = ("/", "/docs", "/openapi.json", "/favicon.ico"), "/static/"


def own_key(settings: Settings, store: Store) -> str | None:
    """The digest of the key that sees everything, if there is one. Beyond loopback, the first start makes one."""
    if settings.api_key:
        return keys.digest_of(settings.api_key.get_secret_value().strip().encode())
    if settings.on_loopback or settings.no_auth:
        return None
    return _key_in_database(store) if store.shared else keys.digest_of(_key_in_file(settings).encode())


def _key_in_database(store: Store) -> str | None:
    """All replicas must take the same key, and they share no file."""
    key = secrets.token_urlsafe(32)
    with store.transaction("flush") as db:
        added, kept = keys.add(db, EVERYONE, keys.digest_of(key.encode()), None, None), keys.named(db, EVERYONE)
    if added:
        print(f"Requests need this API key, which is shown only once: {key}", file=sys.stderr)
    else:
        print("Requests need the API key that the first start showed. REWEIGH_API_KEY replaces it.", file=sys.stderr)
    return kept.digest if kept else None


def _key_in_file(settings: Settings) -> str:
    path = settings.data_dir / keys.KEY_FILE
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
    """Refuses foreign web pages and wrong keys, and notes whose key a request bears in its scope's `caller`."""

    def __init__(self, app: ASGIApp, settings: Settings, key: str | None, keyring: Keyring) -> None:
        self._app, self._key, self._keyring = app, key, keyring
        self._on_loopback, self._no_auth = settings.on_loopback, settings.no_auth
        self._allowed = {_hostname(name.strip()) for name in settings.allowed_hosts.split(",")} - {""}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (path := scope["path"]) not in HEALTH_PATHS:
            headers = Headers(scope=scope)
            try:
                if refusal := self._check_site(headers):
                    raise refusal
                if path not in KEYLESS_PATHS and not path.startswith(KEYLESS_PREFIX):
                    scope["caller"] = await self._identify(headers)
            except ApiError as error:
                return await error.response()(scope, receive, send)
        await self._app(scope, receive, send)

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

    async def _identify(self, headers: Headers) -> str:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (secret := given.strip().encode("latin-1")):
            if self._key and hmac.compare_digest(keys.digest_of(secret), self._key):
                return EVERYONE
            if name := await self._keyring.owner_of(secret):
                return name
        # Named keys would keep nothing apart if a request with no key saw everything.
        if self._key is None and (self._no_auth or not self._keyring.has_names):
            return EVERYONE
        detail = "The API key is wrong." if given else "Send the API key in a header: 'Authorization: Bearer KEY'."
        raise ApiError(401, detail, headers={"WWW-Authenticate": "Bearer"})


def _hostname(authority: str) -> str:
    try:
        return "" if "@" in authority else urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""
