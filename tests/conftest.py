"""Real services, with real worker processes, on loopback."""

from contextlib import ExitStack

import pytest

from benchmarks.harness import Service

LIVE = {"client", "dashboard", "service"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file of tests on a live service shares its fixtures, so it stays in one process. Other tests go to any."""
    for item in items:
        if item.path.parent.name in LIVE:
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}-{item.path.stem}"))


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service for all tests that leave it in good order. It has `url`, `http`, `submit`, `wait` and `run`."""
    with Service(tmp_path_factory.mktemp("service")) as started:
        yield started


@pytest.fixture
def start_service(tmp_path):
    """Starts a service with the settings given as keywords. All those of one test share a data directory.

    It has no spare workers unless asked, since each takes seconds to start.
    """
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Service(tmp_path, **{"spare_workers": 0, **settings}))
