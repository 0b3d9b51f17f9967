"""The functions that Dask workers run. Dask's scheduler imports this too, so the mathematics is loaded late."""

import threading
from functools import cache
from typing import TYPE_CHECKING, Any

from distributed import get_worker

from workers.compiling import reporting_to
from workers.core.records import decode
from workers.engines.version import sampler_version

if TYPE_CHECKING:
    from workers.engines.runner import Runner

COMPILING_TOPIC = "reweigh-compiling"

# A model may keep scratch arrays, so threads do not share one.
_thread = threading.local()


def prepare() -> str:
    """Load the mathematics, and say which it is."""
    _runner()
    return sampler_version()


def run_chunk(key: str, recipe: bytes, chunk: bytes, version: str, ticket: str) -> bytes:
    if version != sampler_version():
        raise RuntimeError("Another release of Reweigh has taken this worker's address.")
    runner = _runner()
    with reporting_to(lambda compiling: get_worker().log_event(COMPILING_TOPIC, (ticket, compiling))):
        return runner.run(key, None if key in runner else decode(recipe), chunk)


def warm_up(document: bytes) -> bytes:
    from workers.engines import runner

    return runner.warm_up(document)


def _runner() -> "Runner":
    from workers.engines.runner import Runner

    if not hasattr(_thread, "runner"):
        # The number of threads changes the last bits of a matrix product. Some libraries keep it for each caller.
        _thread_pools().limit(limits=1)
        _thread.runner = Runner()
    return _thread.runner


@cache
def _thread_pools() -> Any:
    """Those of the libraries loaded so far, so the mathematics must be imported first."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
