"""A service of a script's or a notebook's own. It runs in a process apart, which ends when its parent does.

So a script needs no `__main__` guard, a notebook's interrupt does not reach the workers, and the user's logging,
signals and modules are left alone.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from reweigh.errors import ReweighError

if TYPE_CHECKING:
    from reweigh.client import Client

STOP_SECONDS = 20
# The child finds this very package, even if only the parent's current directory led to it.
_START = """import sys
if sys.argv[1] not in sys.path:
    sys.path.insert(0, sys.argv[1])
from reweigh.private import serve
serve(int(sys.argv[2]), int(sys.argv[3]) if sys.argv[3] else None)
"""


def local(workers: int | None = None) -> "Client":
    """A client of a private service, which keeps nothing. Closing the client, or the end of the program, stops it."""
    from reweigh.client import Client

    root, count = str(Path(__file__).parent.parent), "" if workers is None else f"{workers:d}"
    command = [sys.executable, "-P", "-c", _START, root, str(os.getpid()), count]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
    try:
        assert process.stdout is not None
        started = json.loads(process.stdout.readline() or '{"error": "Its process ended; see the message above."}')
        if "error" in started:
            raise ReweighError(f"The local service could not start. {started['error']}")
        client = Client(started["url"], started["key"], retry_seconds=5)
    except BaseException:
        _stop(process, os.getpid())
        raise
    # Tied to the transport, which the client's jobs hold too: they go on working without the client.
    client._on_close = weakref.finalize(client._transport, _stop, process, os.getpid())
    return client


def _stop(process: "subprocess.Popen[bytes]", owner: int) -> None:
    if os.getpid() != owner:  # A fork of the program, which only borrowed the service.
        return
    try:
        # Every descendant holds the output open, so this returns when all have ended.
        process.communicate(b"\n", STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()  # Its workers end with it.
        process.wait()


def serve(parent: int, workers: int | None) -> None:
    """The child's life: announce the service, and keep it until the parent writes a line or is gone."""
    import psutil

    from service.server import temporary_service
    from service.settings import StartupError

    dismissed = threading.Event()

    def listen() -> None:
        os.read(sys.stdin.fileno(), 1)
        dismissed.set()

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=listen, daemon=True).start()
    try:
        with (
            suppress(KeyboardInterrupt, BrokenPipeError, psutil.NoSuchProcess),
            temporary_service(workers) as (url, key),
        ):
            owner = psutil.Process(parent)
            print(json.dumps({"url": url, "key": key}), flush=True)
            # The pipe closes when the parent is killed, unless a fork of it lives on.
            while not dismissed.wait(0.5) and owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
                pass
    except StartupError as error:
        print(json.dumps({"error": str(error)}), flush=True)
