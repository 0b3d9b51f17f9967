"""The application factory."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version

from fastapi import FastAPI

from service.api.access import Access, own_key
from service.api.routes import datasets, functions, health, jobs, outputs, pages, sweeps
from service.api.schema import build_schema
from service.api.streams import Streams
from service.errors import install_handlers
from service.jobs.registry import Jobs
from service.jobs.sweeps import Sweeps
from service.logs import RequestLog
from service.metrics import Metrics
from service.settings import Settings
from service.storage.opening import open_store
from workers.engines.base import Engine

ROUTERS = (jobs.router, outputs.router, sweeps.router, datasets.router, functions.router, health.router, pages.router)


def bare_app() -> FastAPI:
    """The routes and their schema, with nothing behind them."""
    app = FastAPI(
        title="Reweigh",
        version=_release(),
        docs_url=None,
        redoc_url=None,
        lifespan=_lifespan,
        generate_unique_id_function=lambda route: route.name,
    )
    for router in ROUTERS:
        app.include_router(router)
    install_handlers(app)
    app.openapi = cache(partial(build_schema, app))  # type: ignore[method-assign]
    return app


def create_app(settings: Settings, engine: Engine) -> FastAPI:
    """Opens the store, or raises `StartupError`. The app starts and closes the engine."""
    app = bare_app()
    state = app.state
    state.settings, state.engine, state.metrics = settings, engine, Metrics(engine)
    state.store = open_store(settings)
    state.jobs = Jobs(settings, state.store, engine, state.metrics)
    state.sweeps = Sweeps(state.jobs)
    state.streams = Streams(settings.max_streams)
    state.metrics.streams.set_function(lambda: state.streams.open)
    app.add_middleware(Access, settings=settings, key=own_key(settings, state.store), keyring=state.jobs.keyring)
    app.add_middleware(RequestLog, metrics=state.metrics)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    await app.state.jobs.start()
    try:
        yield
    finally:
        await app.state.jobs.close()
        app.state.store.close()


def _release() -> str:
    try:
        return version("reweigh")
    except PackageNotFoundError:
        return "unknown"
