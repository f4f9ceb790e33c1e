"""A segment is rewritten beside the old one, whatever else happens meanwhile."""

import subprocess
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import pytest

from tallystick import Log, StorageError
from tallystick.log.api import handle_of
from tallystick.log.folder import Location
from tallystick.log.recovery import repair
from tallystick.store.postgres import blockers, purging, schema, swapping
from tallystick.store.postgres.salvage import live_remains
from tallystick.store.postgres.session import Session
from tallystick.store.postgres.store import PostgresStore
from tallystick.store.postgres.swapping import Swap
from tests.helpers.postgres import name_in
from tests.helpers.support import fails, folder_bytes, sql

pytestmark = pytest.mark.postgres_only

IDENTITY = "SELECT 'entries_1_0'::regclass::oid"  # A swap changes it, and a rewrite in place does not.


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(schema, "SEGMENT", 20)
    monkeypatch.setattr(purging, "_LEAST_PATIENCE", 0.3)


@contextmanager
def no_purge():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PostgresStore, "purge", lambda *_: True)
        yield


@pytest.fixture
def other(log, folder):
    """A second server, which waits for no lock. The first has erased Lindqvist, and has yet to purge."""
    log.append_many({"action": "a", "actor.id": name} for name in ("lindqvist", "morita", "raman"))
    with no_purge():
        log.erase(actor="lindqvist", reason="r")
        other = Log(folder, timeout=0.05)
    with other:
        yield other


@pytest.fixture
def after(monkeypatch):
    """Arrange for something to happen once, after a step of the swap. Return the list of that step's results."""

    def after(step, happen=lambda: None):
        real, results = getattr(Swap, step), []

        def then(self, *arguments):
            results.append(real(self, *arguments))
            if len(results) == 1:
                happen()
            return results[-1]

        monkeypatch.setattr(Swap, step, then)
        return results

    return after


@pytest.mark.parametrize(("step", "added"), [("_fill", 30), ("_catch_up", 1), ("_catch_up", 30)])
def test_the_log_is_read_and_written_during_the_copy(log, other, folder, after, step, added, monkeypatch):
    monkeypatch.setattr(swapping, "_MAX_ADDED_UNDER_LOCK", 5)

    def use():
        other.append_many([{"action": "meanwhile"}] * added)
        assert (other.count("meanwhile"), other.verify().entries) == (added, 4 + added)

    before = sql(folder, IDENTITY)
    after(step, use)
    assert log.finish_erasures()
    assert sql(folder, IDENTITY) != before
    assert (log.count("meanwhile"), log.verify().entries) == (added, 4 + added)
    assert b"lindqvist" not in folder_bytes(folder)


@pytest.mark.parametrize("step", ["_fill", "_catch_up"])
def test_an_erasure_during_the_copy_is_not_undone_and_stays_due(log, other, folder, after, step):
    def erase():
        with no_purge():
            other.erase(actor="morita", reason="r")

    copies = after(step, erase)
    assert log.finish_erasures()
    assert len(copies) > 1
    assert (log.count("morita"), log.verify().entries) == (0, 5)
    assert [name in folder_bytes(folder) for name in (b"lindqvist", b"morita", b"raman")] == [False, False, True]


def test_entries_that_come_just_before_a_late_erasure_are_not_lost(log, other, folder, after):
    def write():
        other.append_many({"action": "meanwhile", "actor.id": name} for name in ("okafor", "morita", "okafor"))
        with no_purge():
            other.erase(actor="morita", reason="r")

    after("_add_new_rows", write)
    assert log.finish_erasures()
    assert (log.verify().entries, log.count("okafor"), b"morita" in folder_bytes(folder)) == (8, 2, False)


def test_writes_before_each_statement_of_catching_up_are_neither_lost_nor_undone(
    log, other, folder, after, monkeypatch
):
    names = ["morita", "haddad", "tanaka", "novak", "silva", "moreau"]
    real, rewriters, rounds = Session.query, [], list(pairwise(names))

    def query(session, *arguments):
        # The first query after the copy is the rewriter's. Each round erases from a row that the one before added.
        rewriters.append(session)
        if session is rewriters[0] and rounds:
            erased, added = rounds.pop(0)
            other.append_many({"action": "a", "actor.id": name} for name in ("okafor", added))
            with no_purge():
                other.erase(actor=erased, reason="r")
        return real(session, *arguments)

    after("_fill", lambda: monkeypatch.setattr(Session, "query", query))
    assert log.finish_erasures()
    assert (log.verify().entries, log.count("okafor")) == (19, 5)  # All are in the first segment.
    contents = folder_bytes(folder)
    assert [name for name in names if log.count(name) or name.encode() in contents] == ["moreau"]


def test_one_rewrite_serves_all_waiting_erasures(log, other, folder, after):
    with no_purge():
        other.erase(actor="morita", reason="r")
    copies = after(
        "_fill", lambda: pytest.fail("a second server purged too") if other.finish_erasures(wait=0) else None
    )
    assert log.finish_erasures()
    assert len(copies) == 1
    assert [name in folder_bytes(folder) for name in (b"lindqvist", b"morita")] == [False, False]


def test_a_reader_that_begins_during_the_copy_keeps_its_segment_and_holds_up_no_writer(log, other, after, monkeypatch):
    monkeypatch.setattr(blockers, "_SHORTEST_WAIT", 0)  # The reader is older than this at once.
    asked = after("_swap")
    with handle_of(other).store.reading() as view:
        after("_fill", view.head)
        assert not log.finish_erasures(wait=0)
        assert (asked, len(list(view.entries()))) == ([], 4)
    assert log.finish_erasures()


def test_a_request_for_the_lock_is_withdrawn(log, other, after, monkeypatch):
    monkeypatch.setattr(blockers, "oldest_holder", lambda *_: 0)  # As with a reader of another role.
    with handle_of(other).store.reading() as view:
        after("_fill", view.head)
        assert not log.finish_erasures(wait=0)
        assert len(list(view.entries())) == other.append({"action": "a"}).index


@pytest.mark.parametrize("step", ["_fill", "_catch_up"])
def test_another_programs_snapshot_never_finds_the_segment_empty(log, other, cluster, url, after, step):
    with cluster.connect(url) as stranger:
        after(step, lambda: stranger.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1"))
        assert not log.finish_erasures(wait=0)
        assert stranger.execute("SELECT count(*) FROM entries_1").fetchall() == [(4,)]
    assert log.finish_erasures()


def test_a_dump_whose_snapshot_slips_in_before_the_commit_fails(log, other, cluster, url, after):
    with cluster.connect(url) as stranger:
        begin, exported = "BEGIN ISOLATION LEVEL REPEATABLE READ", []
        after(
            "_swap", lambda: exported.extend(stranger.execute(begin).execute("SELECT pg_export_snapshot()").fetchone())
        )
        assert log.finish_erasures()
        with pytest.raises(subprocess.CalledProcessError) as failure:
            cluster.run("pg_dump", "--snapshot", *exported, url)
    assert b"OID" in failure.value.stderr or b"cache lookup failed" in failure.value.stderr


def test_a_named_connection_of_ours_is_no_stranger(log, other, folder, url, after):
    named = f"{url}?application_name=web"
    with Log(folder, name="second", database=named) as second, handle_of(second).store.reading() as view:
        after("_fill", view.head)
        assert log.finish_erasures(wait=0)
        assert view._query("SHOW application_name") == [("tallystick web",)]


def test_a_repair_and_a_swap_keep_out_of_each_others_way(log, other, folder, url, after):
    def try_to_repair():
        with pytest.raises(StorageError, match="busy"), live_remains(url, "default", wait=0.05, locked=True):
            pass
        remains.append(stack.enter_context(live_remains(url, "default", wait=0.05, locked=False)))

    with ExitStack() as stack:
        remains = []
        after("_fill", try_to_repair)
        assert not log.finish_erasures(wait=0)
        assert len(list(remains[0].entries())) == 4
    sql(folder, "DELETE FROM nodes_1")
    repair.repair(Location(folder, url), "default", repair.Plan(by="test"))
    assert log.finish_erasures()
    assert (len(log.verify().repairs), b"lindqvist" in folder_bytes(folder)) == (1, False)


@pytest.mark.parametrize("step", ["_fill", "_swap"])
def test_a_rewrite_that_dies_leaves_no_copy(log, other, folder, cluster, url, after, step):
    rewriter = "FROM pg_stat_activity WHERE datname = current_database() AND backend_xid IS NOT NULL"
    after(step, lambda: cluster.sql(url, f"SELECT pg_terminate_backend(pid, 5000) {rewriter}"))
    with pytest.raises(StorageError):
        log.finish_erasures()
    assert other.verify().entries == 4
    other.erase(actor="morita", reason="r")
    assert [name in folder_bytes(folder) for name in (b"lindqvist", b"morita")] == [False, False]


def test_the_copy_has_the_same_owner_grants_parameters_and_tablespaces(log, other, folder, cluster, url):
    role, space = f'"who? #{name_in(url)}"', f"space_{name_in(url)}"
    with cluster.connect(url) as admin:
        admin.execute("SET allow_in_place_tablespaces = on")
        admin.execute(f"CREATE TABLESPACE {space} OWNER owner LOCATION ''")
        admin.execute(f"""CREATE ROLE {role}; GRANT SELECT ON entries_1_0 TO {role} WITH GRANT OPTION;
            GRANT REFERENCES ON entries_1_0 TO PUBLIC; REVOKE TRUNCATE ON entries_1_0 FROM owner;
            ALTER DEFAULT PRIVILEGES GRANT DELETE ON TABLES TO {role};
            ALTER TABLE entries_1_0 SET (fillfactor = 90, toast.autovacuum_enabled = off), SET TABLESPACE {space};
            ALTER INDEX by_id_1_0 SET TABLESPACE {space}""")
    described = """SELECT relname, relowner, ARRAY(SELECT unnest(relacl)::text ORDER BY 1), reltablespace, reloptions,
        (SELECT reloptions FROM pg_class WHERE oid = c.reltoastrelid) FROM pg_class c WHERE relname ~ '_1_0' ORDER BY 1"""
    before, identity = sql(folder, described), sql(folder, IDENTITY)
    with Log(folder, database=cluster.url(name_in(url), "admin")) as superuser:
        assert superuser.finish_erasures()
    assert (sql(folder, described), sql(folder, IDENTITY) == identity) == (before, False)
    assert log.append({"action": "a"}).index == log.verify().entries - 1


def test_what_a_copy_would_lose_is_kept_by_a_rewrite_in_place(log, other, folder):
    with handle_of(log).store.writing() as transaction:
        session = transaction._session
        for addition in (
            "CREATE VIEW public.theirs AS SELECT idx FROM entries_#_0",
            "COMMENT ON TABLE entries_#_0 IS 'theirs'",
            "GRANT SELECT (idx) ON entries_#_0 TO PUBLIC",
            "ALTER TABLE entries_#_0 REPLICA IDENTITY FULL",
            "ALTER TABLE entries_#_0 ALTER texts SET STORAGE MAIN",
            "CREATE PUBLICATION theirs FOR TABLE entries_#",
            "CREATE PUBLICATION theirs FOR TABLE entries_#_0",
            "CREATE TABLE public.theirs (idx bigint REFERENCES entries_#_0)",
            "CREATE RULE theirs AS ON DELETE TO entries_#_0 DO INSTEAD NOTHING",
        ):
            assert swapping.can_swap(session, 0, 20)
            session.later("SAVEPOINT plain")
            session.later(addition)
            assert not swapping.can_swap(session, 0, 20), addition
            session.later("ROLLBACK TO plain")
    sql(folder, "CREATE INDEX planted ON entries_1_0 (left(texts, 100))")
    assert log.finish_erasures()
    assert b"lindqvist" not in folder_bytes(folder)
    with fails(None, "'planted'"):
        log.verify()


@pytest.mark.parametrize("is_during", [False, True])
def test_an_edit_shows_after_the_swap_or_else_is_undone(log, other, folder, after, is_during):
    def edit():
        sql(folder, "UPDATE entries_1 SET texts = replace(texts, 'morita', 'mallory') WHERE idx = 1")

    after("_fill", edit) if is_during else edit()
    assert log.finish_erasures()
    if is_during:
        assert (log.verify().entries, log.count("morita")) == (4, 1)
    else:
        with fails(1, "a value was changed"):
            log.verify()
