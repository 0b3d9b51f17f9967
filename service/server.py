"""Run the service: for good with `serve`, or for one command with `temporary_service`."""

import gc
import logging
import secrets
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import uvicorn
from pydantic import ValidationError
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from service.settings import Settings, StartupError
from workers.engines.base import Engine, WorkerLimits
from workers.engines.local import LocalPool

log = logging.getLogger(__name__)

# How long requests in progress may delay the exit.
SHUTDOWN_SECONDS = 1
# Counted by whole reads, so it must be well above the 256 KiB of one.
MOST_HEADER_BYTES = 2**20


class BoundedHeaders(HttpToolsProtocol):
    """With httptools, uvicorn keeps a URL and headers of any size, before the app can ask for a key."""

    _held_bytes = 0

    def data_received(self, data: bytes) -> None:
        self._held_bytes += len(data)
        if self._held_bytes <= MOST_HEADER_BYTES:
            return super().data_received(data)
        log.warning("headers too large")
        self.send_400_response(f"The request's URL and headers are larger than {MOST_HEADER_BYTES:,} bytes.")

    def on_headers_complete(self) -> None:
        self._held_bytes = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)


class Server(uvicorn.Server):
    def __init__(self, settings: Settings) -> None:
        self.listener = _listen(settings)
        engine = _engine(settings)
        # Imported only now, so that the workers load the mathematics at the same time.
        from service.api.app import create_app
        from service.logs import configure_logs

        configure_logs(settings.log_level)
        self.app = create_app(settings, engine)
        config = uvicorn.Config(
            self.app,
            http=BoundedHeaders,
            ws="none",
            loop="asyncio",
            lifespan="on",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=SHUTDOWN_SECONDS,
        )
        super().__init__(config)

    @property
    def url(self) -> str:
        host, port = self.listener.getsockname()[:2]
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.app.state.jobs.stop_running()  # uvicorn waits for open streams, so they are told first.
        await super().shutdown(sockets)


def read_settings(**given: Any) -> Settings:
    """Those given and not None, then the environment's, then the defaults."""
    try:
        return Settings(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        faults = (f"{e['loc'][0]} (REWEIGH_{str(e['loc'][0]).upper()}): {e['msg']}." for e in error.errors())
        raise StartupError(f"A setting is wrong. {' '.join(faults)}") from None


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT. Raises `StartupError`."""
    _allow_many_connections()
    # The collector would otherwise walk all that the libraries load, and a large job's lists, again and again.
    gc.set_threshold(50_000)
    server = Server(settings)
    gc.freeze()
    sys.setswitchinterval(0.001)  # Threads that validate or store must not hold up replies.
    print(f"Reweigh is listening on {server.url}", file=sys.stderr, flush=True)
    # Once it has shut down, uvicorn raises the signal again. An orderly exit should have status 0.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        server.run([server.listener])


@contextmanager
def temporary_service(workers: int | None = None) -> Iterator[tuple[str, str]]:
    """A private service in this process, which leaves nothing behind. Gives its URL and key."""
    key = secrets.token_urlsafe()
    with tempfile.TemporaryDirectory(prefix="reweigh-") as directory:
        private = {"host": "127.0.0.1", "port": 0, "data_dir": Path(directory), "api_key": key}
        settings = read_settings(**private, workers=workers, spare_workers=0, warm=False, log_level="error")
        server = Server(settings.model_copy(update={"database": None}))
        thread = threading.Thread(target=server.run, args=([server.listener],), daemon=True)
        thread.start()
        try:
            yield server.url, key
        finally:
            server.should_exit = True
            thread.join()


def _engine(settings: Settings) -> Engine:
    limits = WorkerLimits(settings.max_worker_mib << 20, settings.max_chunk_seconds, settings.max_stall_seconds)
    if settings.dask is None:
        return LocalPool(settings.workers, limits, warm=settings.warm, spares=settings.spare_workers)
    try:
        from workers.engines.cluster import DaskCluster, tls
    except ModuleNotFoundError as error:
        raise StartupError(f"Dask needs the `dask` extra, as in pip install '.[dask]': {error}.") from None
    security = None
    if settings.dask_tls_ca or settings.dask_tls_cert or settings.dask_tls_key:
        if not (settings.dask_tls_ca and settings.dask_tls_cert and settings.dask.startswith("tls://")):
            raise StartupError("TLS for Dask needs REWEIGH_DASK_TLS_CA, REWEIGH_DASK_TLS_CERT and a tls:// address.")
        security = tls(settings.dask_tls_ca, settings.dask_tls_cert, settings.dask_tls_key)
    return DaskCluster(settings.dask, security, limits, warm=settings.warm)


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        raise StartupError(f"Cannot listen on {settings.host}, port {settings.port}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _allow_many_connections() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
