import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallystick import StorageError
from tallystick.cli.options import login_name
from tallystick.log.api import handle_of
from tallystick.log.commit.system_events import may_change_settings
from tallystick.log.recovery.recover import safest_settings
from tallystick.log.state.settings import SETTINGS_RECORD
from tallystick.server import reads
from tests.helpers.support import exported

PROJECT = "/publisher/v1/project/default"


def recorded(log, after):
    """The action, actor, target and group of each entry after that index."""
    names = ("actor.id", "target.id", "fields.group")
    events = [event.values for event in log.feed(after=after).events]
    return [(values["action"].removeprefix("tallystick."), *map(values.get, names)) for values in events]


@pytest.mark.both_stores
def test_a_server_records_each_kind_of_read_once_and_only_if_told_to(server, log, receipts, run):
    reader, wanted = server.credential("reader", group="acme"), receipts[0].id
    link, name = server.link(actor="auditor-3"), f"credential:{reader['id']}"

    def read():
        for route in ("events?q=Zebedee", "count?q=Zebedee", "histogram", f"events/{wanted}", "feed?proof=true"):
            server.call(reader, "GET", route)
        server.call(link, "GET", "events?group=globex")
        server.call(link, "GET", f"events/{wanted}/proof")
        server.call(link, "GET", "events/Zebedee", status=404)
        server.call(reader, "GET", "checkpoint")
        server.call(reader, "POST", "links", json={"actor": "Zebedee"})

    read()
    assert (recorded(log, 5), run("record-reads").stdout) == ([], "Reads are not recorded.\n")
    run("record-reads on")
    read()
    read()
    assert recorded(log, 5) == [
        ("reads.on", login_name(), None, None),
        ("search", name, None, "acme"),
        ("view", name, wanted, "acme"),
        ("feed", name, None, "acme"),
        ("search", "auditor-3", None, "globex"),
        ("view", "auditor-3", wanted, None),
        *[("link", name, None, "acme")] * 2,
    ]
    assert b"Zebedee" not in exported(log)
    with handle_of(log).store.reading() as view:
        assert [may_change_settings(entry) for entry in view.entries(6)] == [True] + [False] * 7
    run("record-reads off")
    read()
    assert [action for action, *_ in recorded(log, 13)] == ["reads.off"]
    with handle_of(log).store.reading() as view:  # So an earlier release can read the settings.
        assert b"reads" not in view.record(SETTINGS_RECORD)


def test_the_other_ways_to_read(server, log, receipts, run):
    admin = server.credential("admin")
    run("record-reads on")
    token = {"Authorization": f"token={admin['token']}"}
    server.call(None, "GET", f"{PROJECT}/viewertoken?group_id=acme", headers=token)
    server.call(admin, "POST", "export-links", json={})
    server.call(None, "POST", f"{PROJECT}/graphql", headers=token, json={"query": "{search(first: 1) {totalCount}}"})
    server.call(server.link(role="admin"), "POST", "erasures", json={"actor": "u-17", "reason": "r", "dry_run": True})
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: server.call(admin, "GET", "feed"), range(16)))
    assert [action for action, *_ in recorded(log, 6)] == ["link", "link", "search", "search", "feed"]


@pytest.mark.sqlite_only
def test_commands_record_their_reads_where_they_can(log, receipts, run):
    lines = ["search Lindqvist --group acme", "tail", f"prove {receipts[0].id}", "export -o all.jsonl", "link"]
    for line in [*lines, "record-reads on", "record-reads on", *lines]:
        run(line)
    assert [action for action, *_ in recorded(log, 4)] == ["reads.on", "search", "feed", "view", "export", "link"]
    assert json.loads(run("record-reads --json").stdout) == {"record_reads": True}
    run("backup monday")
    run("verify all.jsonl --key " + log.public_key)
    assert "could not be recorded" in run("search Lindqvist --data monday").stderr


def test_reads_are_still_recorded_once_the_settings_are_lost(log, run):
    run("record-reads on")
    handle = handle_of(log)
    with handle.store.reading() as view:
        assert safest_settings(view, None, 0, handle.keys.guard).record_reads


def test_a_read_is_recorded_again_later_or_if_its_record_failed(monkeypatch):
    recent, attempts = reads.RecentReads(), []
    monkeypatch.setitem(reads.QUIET_SECONDS, "view", 0)
    monkeypatch.setattr(reads, "MAX_REMEMBERED", 2)

    async def append():
        attempts.append(None)
        if len(attempts) == 1:
            raise StorageError("the disk is full")

    async def main():
        failures = await asyncio.gather(*(recent.record("feed", 1, append) for _ in "ab"), return_exceptions=True)
        assert [type(failure) for failure in failures] == [StorageError] * 2
        for read, total in [("feed", 2), ("feed", 2), ("view", 3), ("view", 4), ("search", 5), ("feed", 6)]:
            await recent.record(read, 1, append)
            assert len(attempts) == total

    asyncio.run(main())
