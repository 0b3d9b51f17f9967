from contextlib import closing

import pytest

from tests.service.postgres import Postgres
from tests.service.support import MEDIUM, bits


@pytest.fixture(scope="session")
def medium_bits(service):
    """The result of an undisturbed run on one local worker."""
    return bits(service.run(MEDIUM))


@pytest.fixture(scope="session")
def postgres():
    """One server for all tests that leave it running."""
    with closing(Postgres()) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def store_settings(request, tmp_path):
    """The settings of an empty store, in each database."""
    if request.param == "sqlite":
        return {"data_dir": tmp_path / "data"}
    return {"database": request.getfixturevalue("postgres").new_database()}
