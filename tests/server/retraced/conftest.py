import pytest

from tests.browser import browser, new_page, page  # noqa: F401
from tests.server.retraced.projects import Project
from tests.serving import serving
from tests.stores import kept_in


@pytest.fixture(scope="module")
def served(tmp_path_factory, request):
    store, folder = request.config.getoption("store") or "sqlite", tmp_path_factory.mktemp("retraced") / "data"
    with kept_in(store, folder, request), serving(folder) as served:
        yield served


@pytest.fixture
def project(served):
    return Project(served)
