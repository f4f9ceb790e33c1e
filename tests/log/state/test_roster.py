"""A log with many groups, whose roster stands in for adding up every tenant's record."""

import io
import random

import pytest

import tallystick
from tallystick import Log, NotFound, VerificationError
from tallystick.log.admin.holds import Holds
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tallystick.log.commit import tenancy
from tallystick.log.proofs.feeds import prove_feed
from tallystick.log.proofs.inspection import check_beside_entries
from tallystick.log.state import roster
from tallystick.log.state.head import open_head
from tallystick.log.state.settings import Hold
from tallystick.store.tables import SqlSnapshot
from tests.helpers.restoring import lose_database
from tests.helpers.support import exported, folder_bytes, sql

GROUPS = [f"org-{number}" for number in range(1, 71)]  # The group org-N gets tenant N.
ROSTER = "records_1 WHERE name LIKE 'roster/%'"


def event(group):
    return {"action": "a", "group.id": group}


@pytest.fixture
def many(log, monkeypatch):
    """Two events in each group. The nodes are tiny, so that the roster has several levels."""
    monkeypatch.setattr(roster, "_MAX_COUNTS", 3)
    for _ in range(2):
        log.append_many(map(event, GROUPS))
    return log


def events_of(log, group):
    return tallystick.verify(io.BytesIO(exported(log, group=group)), key=log.public_key).events


def check_roster_serves(folder, group="org-7", events=2):
    """A new process exports, proves a page and adds a group without reading every tenant, and the log verifies."""
    with Log(folder) as log:
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr(SqlSnapshot, "tenants")
            assert events_of(log, group) == events
            with handle_of(log).store.reading() as view:
                assert prove_feed(view, handle_of(log).keys, -1, group=group, limit=1, since=None)[1].statement
            with pytest.raises(NotFound):
                exported(log, group="newcomer")
            log.append_many(map(event, ["newcomer", "another", "newcomer"]))
            assert events_of(log, "newcomer") == 2
        log.verify()


@pytest.mark.both_stores
def test_no_use_of_one_group_reads_all_tenants(many, folder):
    assert max(len(name) for (name,) in sql(folder, f"SELECT name FROM {ROSTER}")) >= len("roster/ab")
    check_roster_serves(folder)


def test_a_log_with_few_groups_keeps_none(log, folder):
    log.append_many(map(event, GROUPS[: tenancy.FEW_TENANTS - 1]))
    assert sql(folder, f"SELECT name FROM {ROSTER}") == []
    log.append(event("one more"))
    check_roster_serves(folder, events=1)


def test_it_stays_right_through_writes_and_erasures(many, folder):
    chance = random.Random(1)
    for turn in range(30):
        many.append_many(event(f"org-{chance.randrange(90)}") for _ in range(chance.randrange(1, 20)))
        if turn % 5 == 0:
            many.erase(containing=GROUPS[40 + turn], reason="r")
    check_roster_serves(folder, events=many.count(group="org-7"))


@pytest.mark.both_stores
@pytest.mark.parametrize("also", ["SELECT 1", f"DELETE FROM {ROSTER}"])
@pytest.mark.parametrize("edit", ["DELETE FROM tenants_1", "UPDATE tenants_1 SET group_id = NULL"])
def test_a_group_whose_record_is_gone_does_not_start_again(many, folder, edit, also):
    sql(folder, f"{edit} WHERE number = 7; {also}")
    for _ in range(2):
        for use in (lambda: many.append(event("org-7")), lambda: exported(many, group="org-7"), many.verify):
            with pytest.raises(VerificationError, match="tenant 7"):
                use()
        many.append_many(map(event, ["newcomer", "org-8"]))  # This must not make a roster of what is left.


@pytest.mark.parametrize("old_nodes", [None, "name = 'roster/'", "name != 'roster/'", "true"])
@pytest.mark.parametrize("is_written_to", [False, True])
def test_an_old_count_is_never_signed(many, folder, old_nodes, is_written_to):
    [old] = sql(folder, "SELECT size, seal FROM tenants_1 WHERE number = 7")
    nodes = sql(folder, f"SELECT body, name FROM {ROSTER} AND {old_nodes or 'false'}")
    many.append_many(map(event, GROUPS))
    sql(folder, "UPDATE tenants_1 SET size = ?, seal = ? WHERE number = 7; DELETE FROM entries_1 WHERE idx = 146", old)
    for node in nodes:
        sql(folder, "UPDATE records_1 SET body = ? WHERE name = ?", node)
    if is_written_to:  # This takes the seq of the deleted entry, so that the group looks whole.
        many.append(event("org-7"))
    with pytest.raises(VerificationError, match="out of date"):
        exported(many, group="org-7")


def test_an_old_roster_does_not_make_a_later_group_new(many, folder):
    nodes = sql(folder, f"SELECT body, name FROM {ROSTER}")
    many.append_many([event("later"), {"action": "b"}])
    sql(folder, "DELETE FROM tenants_1 WHERE number = 71")
    for node in nodes:
        sql(folder, "UPDATE records_1 SET body = ? WHERE name = ?", node)
    with pytest.raises(VerificationError, match="tenant 71"):
        many.append(event("later"))


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE records_1 SET body = x'00' WHERE name = 'roster/'",
        "UPDATE records_1 SET body = x'00' WHERE name LIKE 'roster/_'",
        "DELETE FROM records_1 WHERE name LIKE 'roster/_%'",
        "DELETE FROM records_1 WHERE name = 'roster/'",
    ],
)
def test_a_damaged_roster_shows_stops_nothing_and_is_made_again(many, folder, edit):
    sql(folder, edit)
    with pytest.raises(VerificationError, match="roster"):
        many.verify()
    with handle_of(many).store.reading() as view:
        keys = handle_of(many).keys
        [fault] = check_beside_entries(view, keys, open_head(view, keys).checkpoint, None)
    assert "roster" in fault.reason
    assert events_of(many, "org-7") == 2
    many.append_many(event(f"new-{number}") for number in range(20))
    check_roster_serves(folder)


def test_a_log_from_before_the_roster_gets_one_without_a_new_group(many, folder):
    sql(folder, f"DELETE FROM {ROSTER}")
    with Log(folder) as upgraded:
        upgraded.verify()
        upgraded.append_many([{"action": "a"}] * 256)
    check_roster_serves(folder)


def test_a_process_does_not_keep_to_its_own_top_once_another_has_written(many, folder):
    with Log(folder) as other:
        other.append(event("theirs"))
    sql(folder, "DELETE FROM tenants_1 WHERE number = 71")
    with pytest.raises(VerificationError, match="tenant 71"):
        many.append(event("theirs"))


@pytest.mark.both_stores
def test_a_forgotten_group_leaves_no_hash_and_starts_a_new_tenant(many, folder):
    hashed = handle_of(many).keys.keyed_hash(b"roster group", b"org-70").hex()[:12].encode()
    many.append(event("org-70"))
    assert hashed in folder_bytes(folder)
    many.erase(containing="org-70", reason="r")
    assert hashed not in folder_bytes(folder)
    many.append(event("org-70"))
    check_roster_serves(folder, "org-70", 1)


@pytest.mark.parametrize("stolen", [False, True])
def test_it_follows_a_new_key(many, folder, stolen):
    rotate(handle_of(many), stolen=stolen, by="test")
    check_roster_serves(folder)


@pytest.mark.parametrize("how", ["--export later.jsonl", "--new-origin audit.example.com/next"])
def test_a_restore_makes_it_again_without_a_group_that_was_forgotten_since(many, folder, run, how):
    hashed = handle_of(many).keys.keyed_hash(b"roster group", b"org-70").hex()[:12].encode()
    run("backup monday")
    many.append(event("later"))
    many.erase(containing="org-70", reason="r")
    run("export -o later.jsonl")
    many.close()
    lose_database(folder)
    run(f"restore monday {how}")
    assert hashed not in folder_bytes(folder)
    check_roster_serves(folder)


@pytest.mark.both_stores
def test_a_repair_makes_it_again_and_misses_no_saved_search(many, folder, run):
    sql(folder, "DELETE FROM records_1 WHERE name = 'roster/'; DELETE FROM tenants_1 WHERE number = 7")
    many.close()
    assert "saved searches" not in run("repair --yes").output
    check_roster_serves(folder)


@pytest.mark.sqlite_only
def test_it_moves_with_the_log(many, folder, run, cluster, monkeypatch):
    many.close()
    url = cluster.new_database()
    run(f"migrate --to {url}")
    with Log(folder, database=url) as log:
        with monkeypatch.context() as patch:
            patch.delattr(SqlSnapshot, "tenants")
            log.append(event("newcomer"))
        assert log.verify().entries == 141


@pytest.mark.parametrize("is_deleted", [False, True], ids=["sound", "deleted"])
def test_a_hold_finds_its_group_whatever_became_of_the_record(many, folder, monkeypatch, is_deleted):
    if is_deleted:
        sql(folder, "DELETE FROM tenants_1 WHERE number = 7")
    else:
        monkeypatch.delattr(SqlSnapshot, "tenants")
    with handle_of(many).store.reading() as view:
        holds = Holds(view, handle_of(many).keys, [Hold("case", 0, "org-7"), Hold("other", 0, "unknown")], view.end())
    assert [holds.on_tenant(number) for number in (0, 7, 8)] == [None, "case", None]
