import pytest

from tests.helpers.stores import database_of


@pytest.fixture
def url(folder):
    return database_of(folder)
