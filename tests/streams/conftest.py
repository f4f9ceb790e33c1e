import pytest

from tests.helpers.streams import receiving


@pytest.fixture
def receiver():
    with receiving() as receiver:
        yield receiver
