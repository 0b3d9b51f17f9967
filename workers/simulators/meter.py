"""Every evaluation of a user's function passes through here, where it is counted, limited and remembered.

A meter lasts for one chunk, so that a chunk's count depends on nothing that its worker did before.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiling import compiling
from workers.errors import SamplingError
from workers.simulators.hosting import Host, HostError, running_host, start_host
from workers.simulators.simulator import Simulator

Known = Mapping[bytes, Floats]
"""Results by their call: the function and its arguments, as bytes."""

_MOST_REMEMBERED = 2_000_000
"""Numbers, counting each point's arguments and results and 30 more for Python's own overhead."""


class AllowanceSpentError(Exception):
    """The next call would take the chunk past the evaluations that it was allowed."""


class ServerAwayError(Exception):
    """A model's server cannot be reached. The chunk may be run again, and need not repeat what is `known`."""

    def __init__(self, detail: str, known: Known) -> None:
        super().__init__(detail)
        self.known = known


@dataclass(frozen=True)
class Call:
    """A function's arguments at `count` points. Samples come first, and a `constant` argument has one for all."""

    simulator: Simulator
    arguments: Sequence[Floats]
    constant: Sequence[bool]
    count: int
    place: int | None = None
    """Asks for the gradient with respect to this argument. A last, extra argument then weighs the results."""

    @property
    def varying(self) -> Floats:
        """A row for each point."""
        columns = (x.reshape(self.count, -1) for x, same in zip(self.arguments, self.constant, strict=True) if not same)
        return np.hstack([np.empty((self.count, 0)), *columns])

    def take(self, chosen: Ints) -> "Call":
        arguments = [x if same else x[chosen] for x, same in zip(self.arguments, self.constant, strict=True)]
        return replace(self, arguments=arguments, count=len(chosen))

    def keys(self) -> list[bytes]:
        shared = [x.tobytes() if same else x.shape[1:] for x, same in zip(self.arguments, self.constant, strict=True)]
        prefix = hashlib.blake2b(repr((self.simulator.name, self.place, shared)).encode(), digest_size=16).digest()
        return [prefix + row.tobytes() for row in self.varying]

    def on(self, host: Host) -> Iterator[Floats]:
        return host.call(self.simulator, self.arguments, self.count, self.place)


class Meter:
    """Counts the points of one chunk. A point that it has seen before costs nothing."""

    def __init__(self, allowance: int | None, known: Known) -> None:
        self.count, self.allowance = 0, allowance
        self.first_nan: str | None = None
        """A sentence about the first NaN that a function returned."""
        self._earlier = dict(known)
        """From attempts at this chunk that were cut off. They count when they are used."""
        self._seen: dict[bytes, Floats] = {}
        self._remembered = 0

    def evaluate(self, call: Call, out: Floats) -> None:
        """The function is not asked about a point that holds a NaN. A constant may hold nulls, as data do."""
        out[...] = np.nan
        if not len(defined := np.flatnonzero(~np.isnan(call.varying).any(axis=1))):
            return
        call = call.take(defined)
        # Remembering a cheap function's point would cost as much as evaluating it again.
        if call.simulator.noisy or (call.simulator.cheap and call.simulator.vectorized and self.allowance is None):
            self._charge(call.count)
            out[defined] = np.concatenate(list(self._run(call)))
        else:
            out[defined] = self._recalled(call)

    def _recalled(self, call: Call) -> Floats:
        if self._remembered > _MOST_REMEMBERED:
            self._seen, self._remembered = {}, 0
        keys = call.keys()
        new = {key: index for index, key in enumerate(keys) if key not in self._seen}
        self._charge(len(new))
        for key in new.keys() & self._earlier.keys():
            self._seen[key] = self._earlier[key]
            del new[key]
        waiting = iter(new)
        for batch in self._run(call.take(np.array(list(new.values())))) if new else ():
            self._seen.update((key, result) for result, key in zip(batch, waiting, strict=False))
            self._remembered += batch.size + len(batch) * (len(keys[0]) // 8 + 30)
        return np.array([self._seen[key] for key in keys])

    def _charge(self, count: int) -> None:
        if self.allowance is not None and self.count + count > self.allowance:
            raise AllowanceSpentError
        self.count += count

    def _run(self, call: Call) -> Iterator[Floats]:
        simulator, name, done = call.simulator, call.simulator.name, 0
        try:
            host = _host(simulator)
        except HostError as error:
            raise SamplingError(f"A worker could not load the function {name}. {error}.") from None
        try:
            for batch in call.on(host):
                if not self.first_nan and call.place is None and np.isnan(batch).any():
                    point = simulator.point(call.arguments, done + int(np.argwhere(np.isnan(batch))[0, 0]))
                    self.first_nan = f"The function {name} returned NaN at {point}."
                done += len(batch)
                yield batch
        except HostError as error:
            if error.kind == "away":
                detail = f"The server of {name} could not be reached at {simulator.point(call.arguments, done)}"
                raise ServerAwayError(f"{detail}: {error}.", self._earlier | self._seen) from None
            raise SamplingError(_failure(call, done, error)) from None


def _host(simulator: Simulator) -> Host:
    if host := running_host(simulator):
        return host
    with compiling():  # Imports are no more the job's own time than compiling is.
        return start_host(simulator)


def _failure(call: Call, index: int, error: HostError) -> str:
    simulator, where = call.simulator, "at"
    if simulator.vectorized and call.count > 1:
        if error.kind in ("raised", "crashed") and (culprit := _culprit(call)):
            index, error = culprit
        else:
            where = f"for a batch of {call.count:,} points, the first at"
    advice = " If it needs longer, declare its cost or its timeout." * (error.kind == "hung")
    return f"The function {simulator.name} {error} {where} {simulator.point(call.arguments, index)}.{advice}"


def _culprit(call: Call) -> tuple[int, HostError] | None:
    """A point of a failed batch that fails by itself, found by halving."""

    def failure(start: int, end: int) -> HostError | None:
        try:
            list(call.take(np.arange(start, end)).on(_host(call.simulator)))
        except HostError as error:
            return error
        return None

    start, end = 0, call.count
    while end - start > 1:
        middle = (start + end) // 2
        start, end = (start, middle) if failure(start, middle) else (middle, end)
    return (start, error) if (error := failure(start, end)) else None


_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metering(allowance: int | None, known: Known) -> Iterator[Meter]:
    meter = Meter(allowance, known)
    token = _meter.set(meter)
    try:
        yield meter
    except SamplingError as error:
        if meter.first_nan and not str(error).startswith("The function"):
            raise SamplingError(f"{error} {meter.first_nan}") from None
        raise
    finally:
        _meter.reset(token)


def current_meter(simulator: Simulator) -> Meter:
    if not (meter := _meter.get()):
        raise SamplingError(f"The function {simulator.name} cannot be used here: only samplers may call it.")
    return meter
