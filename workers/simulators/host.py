"""The life of a host: a process that runs one source's functions for one worker.

Users' code runs nowhere else. So a crash or a hang costs only this process, and the worker can say where it happened.
"""

import math
import os
import signal
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.simulators.loading import SourceError, load
from workers.simulators.simulator import Shape, Simulator

_LONGEST_MESSAGE = 500
# The search for the point at fault meets the same error many times.
_logged = deque[str](maxlen=4)


class Away(Exception):
    """Raised by a function whose server cannot be reached now, and may be later."""


class Refusal(Exception):
    """A failure whose message needs no type or traceback. It completes "The function f …"."""


def serve(descriptor: int) -> None:
    """Answer the worker until it hangs up. A reply is its kind, its content and the CPU seconds used so far."""
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    # A fork of the user's that kept it open would hide this process's death from the worker.
    os.register_at_fork(after_in_child=connection.close)

    def reply(kind: str, content: Any) -> None:
        times = os.times()
        connection.send((kind, content, time.process_time() + times.children_user + times.children_system))

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    with suppress(EOFError, ConnectionError):
        try:
            loaded = load(connection.recv())
        except (Exception, SystemExit) as error:
            return reply("failed", str(error) if isinstance(error, SourceError) else f"It {_explained(error)}")
        reply("loaded", [simulator for simulator, _ in loaded.values()])
        while True:
            name, arguments, count, place = connection.recv()
            _answer(*loaded[name], arguments, count, place, reply)


def _answer(
    simulator: Simulator,
    function: Any,
    arguments: Sequence[Floats],
    count: int,
    place: int | None,
    reply: Callable[[str, Any], None],
) -> None:
    """With a `place`, the gradient with respect to that argument. The last argument then weighs the results."""
    shape = simulator.shape if place is None else arguments[place].shape[1:]
    whole = [np.broadcast_to(x, (count, *x.shape[1:])) for x in arguments]
    try:
        if simulator.vectorized:
            return reply("values", _checked(function(*map(np.array, whole)), (count, *shape)))
        for index in range(count):
            point = [x[index].copy() for x in whole]
            result = function(*point) if place is None else function.gradient(place, *point)
            reply("values", _checked(result, shape)[None])
    except Away as error:
        reply("away", str(error))
    except Refusal as error:
        reply("refused", str(error))
    except (Exception, SystemExit) as error:
        reply("raised", _explained(error))


def _checked(result: Any, shape: Shape) -> Floats:
    try:
        values = np.ma.filled(result.astype(float), np.nan) if np.ma.isMaskedArray(result) else np.asarray(result)
    except (ValueError, TypeError):
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        found = f"values of type {values.dtype}" if isinstance(result, np.ndarray) else repr(result)[:60]
        raise Refusal(f"returned {found} instead of real numbers")
    # Axes of length 1 hold no doubt about which number is which.
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        hint = "; a vector's length is declared with size=" if values.size > math.prod(shape) else ""
        raise Refusal(f"returned the shape {values.shape} instead of {shape}{hint}")
    return values.astype(float).reshape(shape)


def _explained(error: BaseException) -> str:
    """The job's owner sees this, so it has no paths and no code. The operator finds the traceback in the log."""
    trace = "".join(traceback.format_exception(type(error), error, error.__traceback__ and error.__traceback__.tb_next))
    if trace not in _logged:
        _logged.append(trace)
        print(trace, end="", file=sys.stderr)
    text = str(error)[:_LONGEST_MESSAGE]
    return f"raised {type(error).__name__}{f' ({text})' if text else ''}"
