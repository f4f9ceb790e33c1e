import os
from pathlib import Path

import pytest
from hypothesis import settings

from tallystick import Log
from tests.support import EVENTS, require

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of conformance vectors and real logs, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    require(folder.is_dir(), "the reference data in ../shared")
    return folder


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "data"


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
    from tests.serving import serving

    with serving(folder) as served:
        yield served
