import gc
import os
import shlex
import signal
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from tallystick import Log
from tallystick.cli import tallystick
from tests.helpers.clocks import Calendar
from tests.helpers.stores import STORES, database_of, kept_in
from tests.helpers.support import EVENTS, require

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--store", choices=STORES, help="run every test that uses a log on just this store")
    parser.addoption("--faults", type=int, default=0, help="how many faults to inject on each store")


def pytest_configure():
    # A shell starts a background job with SIGINT ignored, and the tests of Ctrl-C need it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]


def pytest_generate_tests(metafunc):
    chosen = metafunc.config.getoption("store")
    marker = metafunc.definition.get_closest_marker
    if "store" in metafunc.fixturenames and (chosen or marker("both_stores")) and not marker("postgres_only"):
        metafunc.parametrize("store", [chosen] if chosen else STORES, indirect=True)


def pytest_collection_modifyitems(config, items):
    def is_misplaced(item):
        store = item.callspec.params.get("store") if hasattr(item, "callspec") else None
        return store == "postgres" and item.get_closest_marker("sqlite_only")

    config.hook.pytest_deselected(items=list(filter(is_misplaced, items)))
    items[:] = [item for item in items if not is_misplaced(item)]


def pytest_collection_finish():
    gc.freeze()  # The collector need not scan all the modules and tests again and again.
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def cluster():
    from tests.helpers.postgres import find_programs, running_cluster

    require(find_programs(), "PostgreSQL")
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def store(request):
    return getattr(request, "param", "postgres" if request.node.get_closest_marker("postgres_only") else "sqlite")


@pytest.fixture(scope="session")
def shared():
    """The folder of conformance vectors and real logs, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    require(folder.is_dir(), "the reference data in ../shared")
    return folder


@pytest.fixture
def folder(tmp_path, store, request, monkeypatch, _no_settings_from_outside):
    with kept_in(store, tmp_path / "data", request) as folder:
        if database_of(folder):
            monkeypatch.setenv("TALLYSTICK_DATABASE_URL", database_of(folder))
        yield folder


@pytest.fixture
def calendar(monkeypatch):
    """Sets this process's clock. Name it before `log`, so that the log is made by it."""
    return Calendar(monkeypatch)


@pytest.fixture
def log(folder):
    with Log(folder, origin="audit.example.com/test") as log:
        yield log


@pytest.fixture
def receipts(log):
    """Fills `log` with the five sample events."""
    return log.append_many(EVENTS)


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("TALLYSTICK_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def server(log, folder):
    """A real server on the `log` fixture's folder."""
    from tests.helpers.serving import serving

    with serving(folder) as served:
        yield served


@pytest.fixture
def run(tmp_path, folder, monkeypatch):
    """Run a command line on the `log` fixture's folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TALLYSTICK_DATA", str(folder))

    def run(line, status=0, stdin=None):
        result = CliRunner().invoke(tallystick, shlex.split(line), input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "did not expect" not in result.stderr
        return result

    return run


@pytest.fixture(params=["sqlite", "postgresql"])
def application(request, tmp_path):
    """An application's own empty database, which is not the log's."""
    from tests.helpers.applications import Application

    with Application.made(request.param, tmp_path, request) as made:
        yield made
