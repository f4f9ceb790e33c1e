import asyncio
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from tallystick import Log, StorageError
from tallystick.log.admin.credentials import create_credential
from tallystick.log.api import handle_of
from tallystick.log.folder import Location
from tallystick.server.hosting import Config, Host, Hosted
from tallystick.server.jobs import Outages, Rota
from tallystick.server.metrics import Metrics
from tests.helpers.stores import database_of


def test_each_failure_is_counted_and_each_outage_logged_once(caplog):
    metrics = Metrics()
    outages = Outages(SimpleNamespace(metrics=metrics), "sweeping")
    for log, fails in [("a", True), ("a", True), ("b", True), ("a", False), ("a", True), ("b", True)]:
        with outages.surviving(log):
            if fails:
                raise StorageError("the disk is full")
    assert metrics.registry.get_sample_value("tallystick_chore_failures_total", {"chore": "sweeping"}) == 5
    assert len(caplog.records) == 3


def rounds(rota):
    while True:
        names = rota.next_round()
        for name in names:
            rota.done(name)
        yield names


@pytest.fixture
def host(log, folder):
    """A host of 40 logs that runs no jobs."""
    with closing(Host(Config(location=Location(folder, database_of(folder))))) as host:
        for name in ["default", *(f"log{number:02}" for number in range(39))]:
            host.open(name, create=True)
        yield host


@pytest.mark.both_stores
def test_unchanged_logs_take_turns_and_a_changed_one_does_not_wait(host, folder):
    visits, names = rounds(Rota(host, spread=4)), host.names()
    assert next(visits) == names
    assert [next(visits) for _ in range(4)] == [names[:10], names[10:20], names[20:30], names[30:]]
    for name in ("log30", "new"):
        with Log(folder, name=name) as other:
            other.append({"action": "a"})
    assert set(next(visits)) == {*names[:11], "log30", "new"}


def test_a_log_that_is_not_done_is_in_every_round(host):
    rota = Rota(host, spread=100)
    for _ in range(5):
        names = rota.next_round()
        for name in set(names) - {"log20"}:
            rota.done(name)
        assert "log20" in names
    assert len(names) == 11


@pytest.mark.sqlite_only
def test_an_outage_is_tried_on_only_a_few_logs(host, folder):
    visits = rounds(Rota(host, spread=1))
    (folder / "log.db").rename(folder / "away")
    assert len(next(visits)) == 10
    (folder / "away").rename(folder / "log.db")
    assert len(next(visits)) == 40


@pytest.mark.both_stores
def test_an_unknown_key_reads_only_the_logs_that_have_changed(host, folder, monkeypatch):
    def find(credential_id):
        return asyncio.run(host.find(lambda hosted: hosted.settings.credentials.get(credential_id)))

    assert find("unknown") is None
    read, refresh = [], Hosted.refresh
    monkeypatch.setattr(Hosted, "refresh", lambda hosted: (read.append(hosted.name), refresh(hosted))[1])
    assert (find("unknown"), read) == (None, [])
    with Log(folder, name="log30") as other:
        made = create_credential(handle_of(other), "reader", by="test").credential
    assert (find(made.id), find("unknown"), read) == ((host.logs["log30"], made), None, ["log30"])


@pytest.mark.both_stores
def test_another_open_log_takes_no_descriptor(host):
    before = len(list(Path("/dev/fd").iterdir()))
    for number in range(10):
        host.open(f"more{number}", create=True).refresh()
    assert len(list(Path("/dev/fd").iterdir())) <= before
