"""A service of a script's or a notebook's own. It runs in a process apart, which ends when its parent does.

So a script needs no `__main__` guard, a notebook's interrupt does not reach the workers, and the user's logging,
signals and modules are left alone.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reweigh.errors import ReweighError
from reweigh.functions import OPTIONS, function

if TYPE_CHECKING:
    from reweigh.client import Client

Offered = Callable[..., Any] | str | os.PathLike[str]

STOP_SECONDS = 20
# The child finds this very package, even if only the parent's current directory led to it.
_START = """import sys
if sys.argv[1] not in sys.path:
    sys.path.insert(0, sys.argv[1])
from reweigh.private import serve
serve(int(sys.argv[2]), int(sys.argv[3]) if sys.argv[3] else None)
"""


def local(
    workers: int | None = None, *, functions: Iterable[Offered] | Offered = (), umbridge: Iterable[str] | str = ()
) -> "Client":
    """A client of a private service, which keeps nothing. Closing the client, or the end of the program, stops it.

    Its jobs may call `functions`, each a function, a file or a module's name, and the models of the `umbridge` URLs.
    """
    from reweigh.client import Client

    offer = _offer(functions, umbridge)
    root, count = str(Path(__file__).parent.parent), "" if workers is None else f"{workers:d}"
    command = [sys.executable, "-P", "-c", _START, root, str(os.getpid()), count]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
    try:
        assert process.stdin is not None
        assert process.stdout is not None
        with suppress(BrokenPipeError):
            process.stdin.write(offer)
            process.stdin.flush()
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


def _offer(functions: Iterable[Offered] | Offered, umbridge: Iterable[str] | str) -> bytes:
    """What goes down the pipe. The service does not open the functions' pickle: only their hosts do."""
    given = [functions] if isinstance(functions, str | os.PathLike) or callable(functions) else list(functions)
    objects = [each if hasattr(each, OPTIONS) else function(each) for each in given if callable(each)]
    names = [os.fspath(each) for each in given if not callable(each)]
    pickled = b""
    if objects:
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(objects)
        except Exception as error:
            advice = "Open files, locks and connections inside the function."
            raise ReweighError(f"The functions cannot be sent to workers: {error}. {advice}") from None
    settings = {
        "functions": names or None,
        "umbridge": [umbridge] if isinstance(umbridge, str) else [*umbridge] or None,
    }
    return pickle.dumps((pickled, tuple(map(os.path.abspath, sys.path)), settings))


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
    from workers.simulators.simulator import Source

    pickled, folders, settings = pickle.load(sys.stdin.buffer)
    objects = [Source("objects", "the program", pickled, folders)] if pickled else []
    dismissed = threading.Event()

    def listen() -> None:
        os.read(sys.stdin.fileno(), 1)
        dismissed.set()

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=listen, daemon=True).start()
    try:
        with (
            suppress(KeyboardInterrupt, BrokenPipeError, psutil.NoSuchProcess),
            temporary_service(workers, objects, **settings) as (url, key),
        ):
            owner = psutil.Process(parent)
            print(json.dumps({"url": url, "key": key}), flush=True)
            # The pipe closes when the parent is killed, unless a fork of it lives on.
            while not dismissed.wait(0.5) and owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
                pass
    except StartupError as error:
        print(json.dumps({"error": str(error)}), flush=True)
