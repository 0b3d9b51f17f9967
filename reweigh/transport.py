"""Requests to the service, with retries, and its refusals as exceptions."""

import random
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import httpx
from socksio import SOCKSError

from reweigh.errors import InvalidRequest, ReweighError, ServiceError, Unreachable
from reweigh.proxies import proxy_for

# Above the longest wait that the service grants, and the gap between its signs of life in a stream.
TIMEOUT = httpx.Timeout(90, connect=10)
# A wrong address should be reported at once; patience is for a service that has been seen to exist.
FIRST_CONTACT_SECONDS = 1.0
_TURNED_AWAY, _LOST_BY_PROXY = (429, 503), (502, 504)
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError, SOCKSError)


class Backoff:
    """Pauses that grow, within a budget of time that starts at the first failure."""

    def __init__(self) -> None:
        self._since: float | None = None
        self._pause = 0.05

    def wait(self, budget: float, at_least: float = 0) -> bool:
        """False, at once, if the budget does not allow another try."""
        self._since = self._since or time.monotonic()
        pause = max(at_least, self._pause) * random.uniform(1, 1.3)
        if time.monotonic() + pause > self._since + budget:
            return False
        time.sleep(pause)
        self._pause = min(2 * self._pause, 2)
        return True


class Transport:
    """The connections to one service."""

    def __init__(self, url: str, api_key: str | None, retry_seconds: float) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise Unreachable(f"{url!r} is not a service's address: {error}.") from None
        if address.scheme not in ("http", "https") or not address.host:
            raise Unreachable(f"{url!r} is not a service's address, such as http://127.0.0.1:8000.")
        if api_key and not (api_key := api_key.strip()).isprintable():
            raise ReweighError("The API key holds a control character.")
        self.url, self.retry_seconds = str(address.copy_with(userinfo=b"")), retry_seconds
        self._reached = False
        proxy = proxy_for(address)
        self._route = " through the proxy that the environment names" if proxy else ""
        self._http = httpx.Client(
            base_url=address,
            headers={b"Authorization": f"Bearer {api_key}".encode()} if api_key else {},
            timeout=TIMEOUT,
            transport=_connections(address, proxy),
        )

    def close(self) -> None:
        self._http.close()

    def call(self, method: str, path: str, *, repeatable: bool = True, **options: Any) -> Any:
        """The reply's JSON. A request that is not `repeatable` is sent again only if it surely had no effect."""
        reply = self._send(self._http.build_request(method, path, **options), repeatable, stream=False)
        try:
            return None if reply.status_code == 204 else reply.json()
        except ValueError:
            raise Unreachable(f"What answers at {self.url} is not a Reweigh service.") from None

    @contextmanager
    def lines(self, path: str, headers: dict[str, str]) -> Iterator[Iterator[bytes]]:
        """A stream's whole lines. They just end if the connection drops."""
        with closing(self._send(self._http.build_request("GET", path, headers=headers), True, stream=True)) as reply:
            yield _whole_lines(reply)

    def _send(self, request: httpx.Request, repeatable: bool, stream: bool) -> httpx.Response:
        backoff = Backoff()
        while True:
            try:
                reply = self._http.send(request, stream=stream)
                self._reached = True
                if reply.is_success:
                    return reply
                reply.read()
            except (httpx.RequestError, SOCKSError) as error:
                unsent = isinstance(error, _NEVER_SENT)
                budget = self.retry_seconds if self._reached or not unsent else FIRST_CONTACT_SECONDS
                if (repeatable or unsent) and backoff.wait(min(budget, self.retry_seconds)):
                    continue
                cause = str(error) or type(error).__name__
                raise Unreachable(f"Cannot reach the service at {self.url}{self._route}: {cause}") from error
            pause = reply.headers.get("retry-after", "")
            passing = reply.status_code in _TURNED_AWAY or (repeatable and reply.status_code in _LOST_BY_PROXY)
            if not (passing and backoff.wait(self.retry_seconds, int(pause) if pause.isdecimal() else 0)):
                raise self._refusal(reply)

    def _refusal(self, reply: httpx.Response) -> ServiceError:
        try:
            problem = {**reply.json(), "status": reply.status_code}
            problem["detail"] = str(problem["detail"])
        except (ValueError, TypeError, KeyError):
            problem = {"status": reply.status_code, "detail": f"{self.url} answered {reply.status_code}."}
        return (InvalidRequest if reply.status_code in (400, 413, 415, 422) else ServiceError)(problem)


def _connections(address: httpx.URL, proxy: str | None) -> httpx.HTTPTransport:
    try:
        # Certificates are slow to load, and plain HTTP needs none.
        return httpx.HTTPTransport(proxy=proxy, verify=address.scheme == "https")
    except (ValueError, httpx.InvalidURL):  # Their messages may hold the proxy's password.
        variables = f"{address.scheme.upper()}_PROXY or ALL_PROXY"
        raise Unreachable(f"The proxy in {variables} is not an http, https, socks5 or socks5h address.") from None
    except OSError as error:
        raise Unreachable(f"The certificates in SSL_CERT_FILE or SSL_CERT_DIR cannot be loaded: {error}") from None


def _whole_lines(reply: httpx.Response) -> Iterator[bytes]:
    # Not `iter_lines`, which gives a line that was cut short, and splits at Unicode's separators within a label.
    rest = b""
    try:
        for part in reply.iter_bytes():
            *lines, rest = (rest + part).split(b"\n")
            yield from lines
    except httpx.RequestError:
        return
