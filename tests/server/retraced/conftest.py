import pytest

from tests.helpers.browser import (
    browser,  # noqa: F401
    new_page,  # noqa: F401
    page,  # noqa: F401
)
from tests.helpers.serving import serving
from tests.helpers.stores import kept_in
from tests.server.retraced.projects import Project


@pytest.fixture(scope="module")
def served(tmp_path_factory, request):
    store, folder = request.config.getoption("store") or "sqlite", tmp_path_factory.mktemp("retraced") / "data"
    with kept_in(store, folder, request), serving(folder) as served:
        yield served


@pytest.fixture
def project(served):
    return Project(served)
