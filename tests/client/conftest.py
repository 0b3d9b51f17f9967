import pytest

from reweigh import Client


@pytest.fixture
def client(service):
    with Client(str(service.url)) as connected:
        yield connected
