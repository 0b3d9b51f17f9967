"""The life of one process of the local pool: read a request, answer it, and never outlive the parent.

Each message is a length and then an encoded list whose first item names it.
"""

import ctypes
import gc
import multiprocessing
import os
import signal
import socket
import struct
import sys
import threading
from contextlib import suppress

from workers.compiling import reporting_to

LENGTH = struct.Struct("!Q")
# The libraries' code is resident too, but is not counted as data.
CODE_BYTES = 160 * 2**20


def serve(connection: socket.socket, memory_bytes: int) -> None:
    # Ctrl-C reaches the whole process group, and what it means is for the parent to say.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _die_with_parent()
    gc.disable()
    # Imported late, so that the guards above hold during the second that this takes.
    from workers.core.records import decode, encode
    from workers.engines.runner import Runner, warm_up
    from workers.engines.version import sampler_version

    def send(*message: object) -> None:
        data = encode(list(message))
        connection.sendall(LENGTH.pack(len(data)) + data)

    gc.freeze()
    gc.enable()
    _limit_memory(memory_bytes)
    runner, requests = Runner(), connection.makefile("rb")
    with suppress(ConnectionError), reporting_to(lambda compiling: send("compiling", compiling)):
        send("up", sampler_version())
        while header := requests.read(LENGTH.size):
            match decode(requests.read(*LENGTH.unpack(header))):
                case ["run", key, None, _] if key not in runner:
                    send("forgotten")
                case ["run", key, recipe, chunk]:
                    send("done", runner.run(key, recipe, chunk))
                case ["warm", document]:
                    send("done", warm_up(document))
                case ["forget", key]:
                    runner.forget(key)


def _die_with_parent() -> None:
    if sys.platform == "linux":
        # Unlike the thread below, this also ends a process that is stopped or holds the interpreter's lock.
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _limit_memory(memory_bytes: int) -> None:
    """Turn an allocation past the limit into a MemoryError. Elsewhere only the parent's polling holds it."""
    if sys.platform == "linux":
        import resource

        with suppress(ValueError):  # A lower limit is already in force.
            resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes - CODE_BYTES,) * 2)
