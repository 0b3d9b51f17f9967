"""A client of UM-Bridge, version 1.0: the protocol for models behind HTTP (Seelinger et al. 2023).

The service discovers a server's models when it starts. Each is then called like a Python function, from a host.
"""

import hashlib
import json
import math
import pickle
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any
from urllib.parse import parse_qsl

import httpx
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, Json, ValidationError

from workers.arrays import Floats
from workers.simulators.host import Away, Refusal
from workers.simulators.simulator import Source

PROTOCOL = 1.0
CONNECT_SECONDS = 3.0
STARTUP_SECONDS = 10.0
"""A server that starts together with the service has this long to answer."""
_BUSY = (429, 502, 503, 504)
_LONGEST_MESSAGE = 300
# The reference server writes Python's spellings, which JSON lacks.
_NOT_FINITE = re.compile(r"(?<=[\[,\s-])(nan|inf)(?=[\],\s])")


class Options(BaseModel):
    """What may follow the # of a server's URL."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    prefix: str = ""
    cost: float | None = Field(None, gt=0)
    timeout: float | None = Field(None, gt=0)
    noisy: bool = False
    calls: int = Field(8, ge=1)
    version: str = ""
    config: Json[dict[str, Any]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """One model of a server. Each input vector is an argument, and the output vectors are joined into one result."""

    url: str
    name: str
    config: dict[str, Any]
    output_sizes: tuple[int, ...]
    __reweigh__: dict[str, Any]

    def __call__(self, *inputs: Floats) -> Floats:
        outputs = self._output("Evaluate", inputs)
        try:
            sizes = tuple(map(len, outputs))
        except TypeError:
            raise Refusal("returned an output that is not a list of vectors") from None
        if sizes != self.output_sizes:
            raise Refusal(f"returned vectors of the sizes {list(sizes)} instead of {list(self.output_sizes)}")
        return _numbers([number for output in outputs for number in output])

    def gradient(self, place: int, *arguments: Floats) -> Floats:
        """Of the outputs weighted by the last argument, with respect to the input at `place`."""
        *inputs, weights = arguments
        total = np.zeros(np.size(inputs[place]))
        for index, part in enumerate(np.split(np.ravel(weights), np.cumsum(self.output_sizes)[:-1])):
            if part.any():
                total += _numbers(self._output("Gradient", inputs, outWrt=index, inWrt=place, sens=part.tolist()))
        return total

    def _output(self, route: str, inputs: Sequence[Floats], **fields: Any) -> Any:
        vectors = [np.ravel(each).tolist() for each in inputs]
        request = {"name": self.name, "input": vectors, "config": self.config, **fields}
        return _ask(self.url, route, request, "output")


def discover(address: str) -> Source:
    """The models of the server at `address` that can be evaluated. Raises `StartupError`."""
    from service.settings import FunctionsError, StartupError  # Hosts import this module too, and need no settings.

    url, _, fragment = address.partition("#")
    url = url.rstrip("/")
    try:
        parsed = httpx.URL(url)
        if parsed.scheme not in ("http", "https") or not parsed.host:
            raise httpx.InvalidURL("it should begin with http:// or https://")
        options = Options.model_validate(dict(parse_qsl(fragment, keep_blank_values=True)))
    except httpx.InvalidURL as error:
        raise FunctionsError(f"A UM-Bridge address is wrong: {error}.") from None
    except ValidationError as error:
        fault, known = error.errors()[0], ", ".join(Options.model_fields)
        raise FunctionsError(f"The UM-Bridge option {fault['loc'][0]} is wrong: {fault['msg']}. Use {known}.") from None
    label = f"the UM-Bridge server at {parsed.copy_with(userinfo=b'')}"
    deadline = time.monotonic() + STARTUP_SECONDS
    while True:
        try:
            return Source("objects", label, pickle.dumps(_models(url, options)))
        except Away as error:
            if time.monotonic() > deadline:
                raise StartupError(f"Cannot reach {label}: {error}.") from None
            time.sleep(0.5)
        except Refusal as error:
            raise StartupError(f"Cannot use {label}: it {error}.") from None
        except (TypeError, ValueError, AttributeError):
            raise StartupError(f"Cannot use {label}: its replies do not follow the protocol.") from None


def _models(url: str, options: Options) -> list[Model]:
    def ask(route: str, request: dict[str, Any] | None, field: str) -> Any:
        return _ask(url, route, request, field, STARTUP_SECONDS)

    if (version := ask("Info", None, "protocolVersion")) != PROTOCOL:
        raise Refusal(f"speaks version {version} of the protocol, not {PROTOCOL}")
    models = []
    for name in ask("Info", None, "models"):
        support = ask("ModelInfo", {"name": name}, "support")
        if not support.get("Evaluate"):
            continue
        request = {"name": name, "config": options.config}
        inputs = tuple(map(int, ask("InputSizes", request, "inputSizes")))
        outputs = tuple(map(int, ask("OutputSizes", request, "outputSizes")))
        declared = {
            "name": re.sub(r"\W", "_", f"{options.prefix}_{name}" if options.prefix else name),
            "parameters": ("input",) if len(inputs) == 1 else tuple(f"input_{i}" for i in range(len(inputs))),
            "required": len(inputs),
            "shapes": tuple((size,) for size in inputs),
            "shape": () if sum(outputs) == 1 else (sum(outputs),),
            "vectorized": False,
            "noisy": options.noisy,
            "cost": options.cost,
            "timeout": options.timeout,
            "description": "",
            "gradient": bool(support.get("Gradient")),
            "server": hashlib.sha256(url.encode()).hexdigest()[:16],
            "calls_in_flight": options.calls,
            "identity": json.dumps([url, name, inputs, outputs, options.config], sort_keys=True).encode(),
            "version": options.version,
        }
        models.append(Model(url, name, options.config, outputs, declared))
    if not models:
        raise Refusal("has no model that can be evaluated")
    return models


def _ask(url: str, route: str, request: dict[str, Any] | None, field: str, seconds: float | None = None) -> Any:
    """One field of the reply. Messages leave out the address, since users see them."""
    body = None if request is None else json.dumps(request)
    try:
        reply = _client().request(
            "GET" if body is None else "POST",
            f"{url}/{route}",
            content=body,
            timeout=httpx.Timeout(seconds, connect=CONNECT_SECONDS),
        )
    except httpx.TransportError as error:
        raise Away(str(error).rstrip(".") or "it does not answer") from None
    try:
        answer = json.loads(_NOT_FINITE.sub(lambda found: "NaN" if found[0] == "nan" else "Infinity", reply.text))
    except ValueError:
        answer = None
    if isinstance(answer, dict) and isinstance(error_reply := answer.get("error"), dict):
        message = str(error_reply.get("message"))[:_LONGEST_MESSAGE].rstrip(".")
        raise Refusal(f"returned the error {str(error_reply.get('type'))[:50]} ({message})")
    if reply.status_code in _BUSY:
        raise Away(f"it answers {reply.status_code} {reply.reason_phrase}")
    if not reply.is_success:
        raise Refusal(f"answered {route} with the status {reply.status_code} {reply.reason_phrase}")
    if not isinstance(answer, dict) or field not in answer:
        raise Refusal(f"answered {route} without the field {field}")
    return answer[field]


def _numbers(values: Any) -> Floats:
    """The C++ server writes null for a NaN."""
    if not isinstance(values, list) or not all(x is None or isinstance(x, int | float) for x in values):
        raise Refusal("returned something other than numbers")
    return np.array([math.nan if x is None else x for x in values], dtype=float)


@cache
def _client() -> httpx.Client:
    # A model is a neighbour of the service, so the proxies that lead to the internet are not for it.
    return httpx.Client(headers={"Content-Type": "application/json"}, trust_env=False)
