import pytest

from tests.service.support import MEDIUM, bits


@pytest.fixture(scope="session")
def medium_bits(service):
    """The result of an undisturbed run on one local worker."""
    return bits(service.run(MEDIUM))
