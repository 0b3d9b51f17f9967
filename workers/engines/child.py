"""The life of one process of the local pool: read a request, and answer it.

Each message is a length and then an encoded list whose first item names it.
"""

import gc
import socket
import struct
import sys
import time
from contextlib import suppress

from workers.compiling import reporting_to

LENGTH = struct.Struct("!Q")
# The libraries' code is resident too, but is not counted as data.
CODE_BYTES = 160 * 2**20


def serve(connection: socket.socket, memory_bytes: int) -> None:
    gc.disable()
    # Imported late, so that a parent's death is noticed during the second that this takes.
    from workers.core.records import decode, encode
    from workers.engines.runner import Runner, warm_up
    from workers.engines.version import sampler_version
    from workers.simulators.hosting import beating

    def send(*message: object) -> None:
        data = encode(list(message))
        connection.sendall(LENGTH.pack(len(data)) + data)

    gc.freeze()
    gc.enable()
    _limit_memory(memory_bytes)
    runner, requests = Runner(), connection.makefile("rb")
    with (
        suppress(ConnectionError),
        reporting_to(lambda compiling: send("compiling", compiling, time.process_time())),
        beating(lambda: send("waiting")),
    ):
        send("up", sampler_version(), time.process_time())
        while header := requests.read(LENGTH.size):
            match decode(requests.read(*LENGTH.unpack(header))):
                case ["run", key, None, _] if key not in runner:
                    send("forgotten")
                case ["run", key, recipe, chunk]:
                    send("done", runner.run(key, recipe, chunk), time.process_time())
                case ["warm", document]:
                    send("done", warm_up(document), time.process_time())
                case ["forget", key]:
                    runner.forget(key)


def _limit_memory(memory_bytes: int) -> None:
    """Turn an allocation past the limit into a MemoryError. Elsewhere only the parent's polling holds it."""
    if sys.platform == "linux":
        import resource

        with suppress(ValueError):  # A lower limit is already in force.
            resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes - CODE_BYTES,) * 2)
