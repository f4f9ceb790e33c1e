"""A log of many segments, of which each piece of work reads and locks only a few."""

import io
import random
from contextlib import contextmanager

import pytest

from tallystick import Log
from tallystick.evidence.entries import Entry, Leaf
from tallystick.log.api import handle_of
from tallystick.log.erasure import retention
from tallystick.log.folder import connect
from tallystick.log.proofs import patrol
from tallystick.store import selection
from tallystick.store.postgres import schema, summaries
from tallystick.store.postgres.session import Session
from tallystick.store.postgres.snapshot import Hints, PostgresSnapshot
from tallystick.store.postgres.store import PostgresStore
from tallystick.store.protocol import Category
from tests.helpers.postgres import PASSWORD, name_in
from tests.helpers.stores import database_of, kept_in
from tests.helpers.support import fails, folder_bytes, sql
from tests.log.proofs.test_patrol import one_round
from tests.store.test_contract import WORDS, found, indexed, matches, put, random_filter

pytestmark = pytest.mark.postgres_only

SEGMENTS = 20


def event(number):
    return {
        "action": f"a{number}",
        "group.id": "early" if number < 3 else "usual",
        "created": f"2026-03-03T08:00:00.{number:03}Z",
    }


@pytest.fixture(scope="module")
def long_log(tmp_path_factory, request):
    """A log of `SEGMENTS` segments, with room in the last, its receipts and its folder."""
    with kept_in("postgres", tmp_path_factory.mktemp("long"), request) as folder:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(schema, "SEGMENT", 40)
            log = Log(folder)
        with log:
            yield log, log.append_many(map(event, range(40 * SEGMENTS - 10))), folder


@contextmanager
def watching_segments(monkeypatch):
    """Yield a set that gains each segment that is locked, and a list of how many stay locked after each statement."""
    locked = """SELECT relation::regclass::text FROM pg_locks
        WHERE pid = pg_backend_pid() AND relation::regclass::text ~ 'entries_1_[0-9]+$'"""
    real, touched, kept = Session.query, set(), []

    def query(self, sql, bindings=()):
        rows = real(self, sql, bindings)
        touched.update(names := {name for (name,) in real(self, locked)})
        kept.append(len(names))
        return rows

    with monkeypatch.context() as patch:
        patch.setattr(Session, "query", query)
        yield touched, kept


def test_small_work_locks_few_segments(long_log, monkeypatch):
    log, receipts, folder = long_log

    def from_a_new_process():
        with Log(folder) as new:
            return new.get(receipts[100].id)

    for work in (
        log.search,
        lambda: log.search("group.id:early").events,
        lambda: log.search("created:2026-03-03T08:00:00.100Z,2026-03-03T08:00:00.110Z").events,
        lambda: log.feed(after=300, group="usual", limit=5).events,
        lambda: log.prove(receipts[100].id),
        lambda: log.append(event(999)),
        from_a_new_process,
    ):
        with watching_segments(monkeypatch) as (touched, _):
            assert work()
        assert 1 <= len(touched) < SEGMENTS // 2  # Ids from one millisecond span several of these segments.


def test_large_work_gives_its_locks_back(long_log, monkeypatch):
    log = long_log[0]
    with watching_segments(monkeypatch) as (_, kept):
        log.export(io.BytesIO())
        log.export(io.BytesIO(), group="usual")
        assert log.verify().entries == log.count() == log.count("a*") == len(list(log.scan()))
    assert 1 < max(kept) < SEGMENTS // 2


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        ("UPDATE bounds_# SET latest = earliest WHERE segment = 3", "bounds of segment 3"),
        ("UPDATE bounds_# SET lowest = highest WHERE segment = 0", "bounds of segment 0"),
        ("DELETE FROM bounds_# WHERE segment = 1", "bounds of segment 1"),
        ("INSERT INTO bounds_# VALUES (99, 0, 0, 0, '', '')", "bounds has too many rows"),
        ("DELETE FROM shares_# WHERE tenant = 1", "shares lacks tenant 1 in segment 0"),
        ("INSERT INTO shares_# VALUES (1, 99, 2)", "shares has too many rows"),
        ("DROP TABLE shares_#", "layout was changed: 'shares_"),
    ],
)
def test_an_edit_to_a_summary_shows(long_log, edit, reason):
    with pytest.raises(InterruptedError), handle_of(long_log[0]).store.writing() as transaction:  # noqa: PT012
        transaction._session.later(edit)
        with fails(None, reason):
            transaction.verify_layout()
            transaction.verify_indexes()
        raise InterruptedError


def test_searches_and_places_agree_with_a_plain_list(folder, monkeypatch):
    monkeypatch.setattr(schema, "SEGMENT", 25)
    monkeypatch.setattr(summaries, "_FIRST", 3)
    monkeypatch.setattr("tallystick.store.postgres.selection.batch_sizes", lambda: iter([4] * 99))
    chance, entries, of_tenant = random.Random(3), [], {tenant: [] for tenant in range(4)}
    for index in range(200):
        tenant = chance.choice([0, 0, 1]) if index % 60 else 2
        time = index // 10 - chance.choice([0, 0, 0, 3, 9])  # Mostly in order, with ties and latecomers.
        words, category = chance.sample(WORDS, chance.randrange(5)), chance.choice([Category.EVENT, *Category])
        entry, record = indexed(index, *words, tenant=tenant, time=time, category=category)
        leaf = Leaf(1, index, entry.leaf.id, "event", index // 7, tenant, len(of_tenant[tenant]), entry.leaf.item)
        entries.append((Entry(leaf, entry.values), record))
        of_tenant[tenant].append(index)
    folder.mkdir()
    store = connect(folder, database_of(folder), 30)
    try:
        store.open_log("default", lambda make: make().set_head(b"first", b"seal"), may_be_empty=True)
        for part in (entries[:25], entries[25:26], entries[26:]):
            put(store, part)
        with store.reading() as view:
            view.verify_indexes()
            for tenant, indexes in of_tenant.items():
                assert [entry.leaf.index for entry in view.entries_of(tenant)] == indexes
                assert [view.last_of(tenant).leaf.index] == indexes[-1:] if indexes else view.last_of(tenant) is None
                for start, limit in ((0, 1), (1, 2), (17, 40), (len(indexes), 5)):
                    assert [place.index for place in view.places_of(tenant, start, limit)] == indexes[start:][:limit]
                places = view.places_at(tenant, range(0, 200, 3))
                assert {seq: place.index for seq, place in places.items()} == dict(list(enumerate(indexes))[::3])
            for _ in range(30):
                monkeypatch.setattr(selection, "FEW", chance.choice([0, 5, 2000]))
                wanted, past = random_filter(chance), (chance.randrange(20), chance.randrange(200))
                places = sorted((record.time, e.leaf.index) for e, record in entries if matches(e, record, wanted))
                assert found(view, wanted, past) == [place[1] for place in reversed(places) if place < past], wanted
                assert found(view, wanted, past, rising=True) == [place[1] for place in places if place > past]
                assert view.count(wanted) == len(places)
    finally:
        store.close()


@pytest.fixture
def tiny_segments(monkeypatch):
    monkeypatch.setattr(schema, "SEGMENT", 2)


def test_an_erased_time_leaves_the_summaries(tiny_segments, log, folder):
    log.append_many([event(123), event(124), {"action": "b"}])
    traces = [(1772524800000 + number).to_bytes(8, "little") for number in (123, 124)]
    assert sql(folder, "SELECT earliest, latest FROM bounds_1") == [(1772524800123, 1772524800124)]
    log.erase(before="2026-04-01", reason="r")
    assert [trace for trace in traces if trace in folder_bytes(folder)] == []
    assert (log.verify().entries, log.count("kind:erased")) == (4, 2)


def test_the_end_is_found_whatever_the_hint(tiny_segments, log):
    log.append_many(map(event, range(5)))
    with handle_of(log).store.reading() as view:
        for hint in ((0, 2), (1, 2), (2, 2), (3, 2), (0, 1), (4, 1), (0, 100)):
            assert PostgresSnapshot(lambda: view._log, Hints(hint)).end() == 5


def test_an_older_database_gains_its_summaries(tiny_segments, log, folder, cluster, url):
    log.append_many(map(event, range(5)))
    Log(folder, name="short").close()
    log.close()
    role, version = f"reader_{name_in(url)}", schema.MIGRATIONS.index(schema._summarise_segments)
    sql(
        folder,
        f"""DROP TABLE bounds_1, shares_1, sieves_1_0; UPDATE installation SET version = {version};
        CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}'; GRANT USAGE ON SCHEMA tallystick TO {role};
        GRANT SELECT ON installation, logs, entries_1, nodes_1, tenants_1, records_1 TO {role}""",
    )
    with Log(folder) as migrated, Log(folder, name="short") as short:
        assert (migrated.verify().entries, short.verify().entries) == (5, 0)
        migrated.append_many(map(event, range(5, 7)))
    # A role that could search by its right to the entries table still can, in old segments and new.
    with Log(folder, database=cluster.url(name_in(url), role)) as reader:
        assert [found.index for found in reader.search("group.id:usual").events] == [6, 5, 4, 3]


@pytest.mark.parametrize("by_age", [False, True], ids=["an erasure", "retention"])
def test_a_turn_changes_only_a_few_segments(tiny_segments, log, monkeypatch, by_age):
    monkeypatch.setattr("tallystick.store.postgres.transaction._SEGMENTS_IN_A_TURN", 2)
    monkeypatch.setattr("tallystick.store.write_lock.TURN_ENTRIES", 48)  # A first turn has six.
    monkeypatch.setattr(PostgresStore, "purge", lambda *_: True)
    log.append_many({"action": "a", "actor.id": "u", "created": "1999-01-01T00:00:00Z"} for _ in range(8))
    if by_age:
        retention.set_retention(handle := handle_of(log), 30, group=None, by="test")
        assert list(retention.drop_expired(handle, retention.look_at_clock(handle, 10**9)))[-1].dropped == 8
    else:
        assert log.erase(actor="u", reason="r").events == 8
    with handle_of(log).store.reading() as view:
        assert max(view._query("SELECT count(*) FROM purges_# WHERE name ~ 'entries' GROUP BY writer")) == (2,)


@pytest.mark.parametrize(
    ("edit", "hidden"),
    [
        ("DELETE FROM bounds_1 WHERE segment = 1", [2, 3]),
        ("UPDATE bounds_1 SET latest = earliest WHERE segment = 0", [1]),
        ("UPDATE bounds_1 SET lowest = '', highest = '' WHERE segment = 0", [0, 1]),
        ("DELETE FROM shares_1 WHERE tenant = 2", [3]),
        ("UPDATE shares_1 SET last = 0 WHERE segment = 0", [1]),
        ("UPDATE sieves_1_0 SET bits = decode(repeat('00', 1024), 'hex') WHERE segment = 1", [2, 3]),
        ("UPDATE sieves_1_0 SET bits = '' WHERE segment = 0", [0, 1]),
    ],
)
def test_a_servers_round_finds_what_a_summary_hides(tiny_segments, log, folder, monkeypatch, edit, hidden):
    monkeypatch.setattr(patrol, "SMALL", 0)
    log.append_many(map(event, range(5)))
    checks = patrol.Patrol(handle_of(log))
    assert one_round(checks) == []
    sql(folder, edit)
    assert [fault.index for fault in one_round(checks)] == hidden
