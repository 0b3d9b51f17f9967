"""What jobs and sweeps share: a state that is kept up to date, a stream of events, and the ways to end or go on."""

import json
import math
import time
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self
from urllib.parse import quote

from reweigh import notebook
from reweigh.encoding import encode, plain
from reweigh.errors import Unreachable
from reweigh.results import Json, Levels
from reweigh.transport import Backoff, Transport

JSON_BODY = {"Content-Type": "application/json"}
LONGEST_POLL_SECONDS = 30


class Handle:
    """A job or a sweep as it was last seen. Its methods bring it up to date."""

    _route: ClassVar[str]

    def __init__(self, transport: Transport, data: Json, levels: Levels | None = None) -> None:
        self._transport = transport
        self.json = data
        """The whole of it as the service gave it."""
        self.id: str = data["id"]
        self.levels = levels or {}
        """For each column of labels that was submitted through this handle, those that 0, 1, … stand for."""
        self._path = f"{self._route}/{segment(self.id)}"
        self._seen = 0

    @property
    def status(self) -> Literal["queued", "running", "succeeded", "failed", "cancelled"]:
        return self.json["status"]

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")

    @property
    def spec(self) -> Json:
        """The request as accepted, with its seed."""
        if "spec" not in self.json:
            self.json = {**self.json, "spec": self._transport.call("GET", self._path)["spec"]}
        return self.json["spec"]

    @property
    def label(self) -> str | None:
        return self.json["label"] if "label" in self.json else self.spec.get("label")

    def refresh(self) -> Self:
        self._poll(0)
        return self

    def cancel(self) -> Self:
        """End it. Partial results stay."""
        self._update(self._transport.call("POST", f"{self._path}/cancel?spec=false"))
        return self

    def extend(self, **stop: Any) -> Self:
        """Go on from where it ended, under a new stop rule such as `rel_error=1e-4`."""
        path, body = f"{self._path}/extend", encode({"stop": plain(stop)})
        self.json = self._transport.call("POST", path, repeatable=False, content=body, headers=JSON_BODY)
        return self

    def delete(self) -> None:
        self._transport.call("DELETE", self._path, repeatable=False)

    def _update(self, data: Json) -> None:
        """From a reply that leaves out the spec, since inline data can make that megabytes long."""
        if "spec" in data or "spec" not in self.json:
            self.json = data
        elif self.ended and data["finished_at"] != self.json["finished_at"]:
            self.json = self._transport.call("GET", self._path)  # Extended elsewhere, so its stop rule is new.
        else:
            self.json = {**data, "spec": self.json["spec"]}

    def _poll(self, seconds: float) -> None:
        headers = {"Prefer": f"wait={seconds:.3f}"} if seconds else {}
        self._update(self._transport.call("GET", f"{self._path}?spec=false", headers=headers))

    def _wait(self, timeout: float | None) -> None:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        longest = notebook.REFRESH_SECONDS if notebook.is_active() else LONGEST_POLL_SECONDS
        with notebook.progress() as show:
            while not self.ended:
                self._poll(min(max(deadline - time.monotonic(), 0), longest))
                if self.ended:
                    return
                if time.monotonic() >= deadline:
                    name = type(self).__name__
                    raise TimeoutError(f"{name} {self.id} is still {self.status} after {timeout} seconds.")
                show(self)

    def _events(self) -> Iterator[tuple[bytes, Json]]:
        """Each event's name and data, across lost connections, until the end."""
        backoff = Backoff()
        while True:
            # Server-sent events rather than JSON Lines, since only they show that a quiet job is alive.
            headers = {"Accept": "text/event-stream", "Last-Event-ID": str(self._seen)}
            with self._transport.lines(f"{self._path}/events?spec=false", headers) as lines:
                event = b""
                for line in lines:
                    name, _, text = line.partition(b":")
                    if name == b"event":
                        event = text.strip()
                    elif name == b"data" and event == b"end":
                        return self._update(json.loads(text))
                    elif name == b"data":
                        backoff = Backoff()
                        yield event, json.loads(text)
                    elif line.startswith(b":"):
                        backoff = Backoff()
            if not backoff.wait(self._transport.retry_seconds):
                subject = f"{type(self).__name__.lower()} {self.id}"
                raise Unreachable(f"The stream of {subject} keeps breaking off at {self._transport.url}.")

    def _repr_html_(self) -> str:
        raise NotImplementedError

    def _ipython_display_(self) -> None:
        notebook.show_live(self)


def segment(name: str) -> str:
    """A name as one part of a URL's path."""
    return quote(name, safe="").replace(".", "%2E") or "%20"
