"""Promise 2, against the edits that only PostgreSQL allows. tests/log/test_auditing.py has those of either store."""

import re

import pytest

from tallystick import Log, StorageError, VerificationError
from tallystick.log.api import handle_of
from tallystick.log.proofs.audit import audit
from tallystick.store.postgres.snapshot import Hints, PostgresSnapshot
from tests.helpers.postgres import name_in
from tests.helpers.stores import kept_in
from tests.helpers.support import EVENTS, fails, indexes, sql

pytestmark = pytest.mark.postgres_only

ONE = "WHERE idx = 1"
SWALLOW = """CREATE FUNCTION public.swallow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
    CREATE TRIGGER swallow BEFORE INSERT ON entries_1_0 FOR EACH ROW EXECUTE FUNCTION public.swallow()"""
IGNORE = "CREATE RULE ignore AS ON INSERT TO nodes_1 DO INSTEAD NOTHING"


@pytest.fixture(scope="module")
def sample(tmp_path_factory, request):
    """One log for many edits, each of which is rolled back."""
    with kept_in("postgres", tmp_path_factory.mktemp("sample"), request) as folder, Log(folder) as log:
        log.append_many(EVENTS)
        yield log


@pytest.mark.parametrize(
    ("edit", "index", "reason"),
    [
        (f"UPDATE entries_1 SET texts = replace(texts, '9400', '1400') {ONE}", 1, "item hash"),
        (f"DELETE FROM entries_1 {ONE}", 1, "missing"),
        (f"UPDATE entries_1 SET time = 0 {ONE}", 1, "wrong time or kind"),
        (f"UPDATE entries_1 SET terms = ts_delete(terms, 'morita') {ONE}", 1, "search index"),
        (f"UPDATE entries_1 SET terms = terms || 'planted' {ONE}", 1, "search index"),
        (
            f"UPDATE entries_1 SET terms = ts_delete(terms, ARRAY['kenji', 'morita']) || '''kenji morita''' {ONE}",
            1,
            "search index",
        ),
        (f"UPDATE entries_1 SET overflow = '' {ONE}", 1, "search index"),
        (f"UPDATE entries_1 SET overflow = 'morita', terms = ts_delete(terms, 'morita') {ONE}", 1, "search index"),
        (
            f"UPDATE entries_1 SET overflow = array_to_string(tsvector_to_array(terms), ' '), terms = '' {ONE}",
            1,
            "search index",
        ),
        (
            "DROP INDEX by_time_1_0; CREATE INDEX by_time_1_0 ON entries_1_0 (shelf, time, idx) WHERE idx != 1",
            None,
            "by_time_1_0",
        ),
        ("CREATE INDEX ON entries_1_0 (left(texts, 100))", None, "layout was changed"),
        *(
            (f"DROP INDEX by_time_1_0; CREATE INDEX by_time_1_0 ON entries_1_0 {how}", None, "changed: 'by_time_1_0'")
            for how in (
                "(shelf, idx, time)",
                "(shelf, time DESC, idx)",
                "(shelf, time) INCLUDE (idx)",
                "(shelf, (time + 0), idx)",
                "(shelf, time, idx) NULLS NOT DISTINCT",
                "(shelf, time, idx) WITH (fillfactor = 50)",
                "USING brin (shelf, time, idx)",
            )
        ),
        *(
            (f"DROP INDEX by_name; CREATE UNIQUE INDEX by_name ON logs {how}", None, "changed: 'by_name'")
            for how in ('(name COLLATE "POSIX")', "(name text_pattern_ops)", "(name varchar_ops)")
        ),
        (SWALLOW, None, "layout was changed: 'entries_1_0'"),
        (IGNORE, None, "layout was changed: 'nodes_1'"),
        ("CREATE POLICY hide ON entries_1 USING (idx != 1)", None, "layout was changed: 'entries_1'"),
        ("ALTER TABLE tenants_1 ENABLE ROW LEVEL SECURITY", None, "layout was changed: 'tenants_1'"),
        ("CREATE TABLE public.child () INHERITS (records_1)", None, "layout was changed: 'public.child'"),
        ("CREATE TABLE public.parent (); ALTER TABLE nodes_1 INHERIT public.parent", None, "'nodes_1'"),
        ("CREATE TABLE public.more PARTITION OF entries_1 DEFAULT", None, "'public.more'"),
        ("ALTER TABLE entries_1 DETACH PARTITION entries_1_0", None, "layout was changed"),
        ("ALTER TABLE entries_1_0 SET UNLOGGED", None, "layout was changed"),
        ("ALTER TABLE entries_1_0 ALTER texts SET STATISTICS 100", None, "'entries_1_0'"),
        ("CREATE STATISTICS public.sample ON (left(texts, 99)) FROM entries_1", None, "'entries_1'"),
        ("ALTER TABLE entries_1 ADD copy text GENERATED ALWAYS AS (texts) STORED", None, "'entries_1'"),
        ("ALTER TABLE requests_1 ADD CHECK (size < 5)", None, "'requests_1'"),
        ("ALTER TABLE nodes_1 RENAME TO real; CREATE VIEW nodes_1 AS SELECT * FROM real", None, "'nodes_1'"),
        ("CREATE TABLE entries_7 ()", None, "'entries_7'"),
        ("DROP TABLE entries_1_0", 0, "missing"),
    ],
)
def test_an_edit_shows(sample, edit, index, reason):
    def edit_and_verify(session, begun):
        session.later("SET LOCAL search_path = tallystick")
        for statement in re.split(r";(?! END)", edit):
            session.later(statement)
        session.later("SET LOCAL search_path = pg_catalog")
        with fails(index, reason):
            audit(PostgresSnapshot(lambda: begun, Hints()), handle_of(sample).keys, None, None, None)
        raise InterruptedError

    with pytest.raises(InterruptedError), handle_of(sample).store.writing() as transaction:
        edit_and_verify(transaction._session, transaction._log)


@pytest.mark.parametrize(
    ("name", "but", "index"),
    [("by_tenant_1_0", "idx", 2), ("by_id_1_0", "idx", 2), ("by_term_1_0", "idx", 2), ("by_group_1", "number", None)],
)
def test_a_row_cut_out_of_an_index_shows(log, folder, receipts, name, but, index):
    [(definition,)] = sql(folder, f"SELECT pg_get_indexdef('{name}'::regclass)")
    hide = f"UPDATE pg_index SET indpred = NULL WHERE indexrelid = '{name}'::regclass"
    sql(folder, f"DROP INDEX {name}; {definition} WHERE {but} != 2; {hide}")
    with fails(index, f"disagrees with its table: '{name[:5]}"):
        log.verify()


def test_upkeep_is_no_tampering(log, folder, receipts, cluster, url):
    Log(folder, name="other").close()
    for statement in ("VACUUM FULL", "ANALYZE", "REINDEX SCHEMA tallystick", "CREATE TABLE public.theirs (x int)"):
        sql(folder, statement)
    sql(folder, f"ALTER DATABASE {name_in(url)} SET quote_all_identifiers = on")
    log.close()
    with Log(folder) as reopened:
        assert reopened.verify().entries == 5


def test_a_dump_restores_to_the_same_log(log, folder, receipts, cluster, url):
    copy = cluster.new_database()
    cluster.run("psql", "-X", "-v", "ON_ERROR_STOP=1", copy, input=cluster.run("pg_dump", "-n", "tallystick", url))
    with Log(folder, database=copy) as restored:
        assert restored.erase(actor="u-17", reason="r").events == 2
        assert restored.verify().entries == 6


@pytest.mark.parametrize("edit", [SWALLOW, IGNORE], ids=["trigger", "rule"])
def test_nothing_is_acknowledged_through_planted_code(log, folder, receipts, edit):
    sql(folder, edit)
    with pytest.raises(VerificationError, match="layout was changed"):
        log.append({"action": "a"})
    assert log.checkpoint()["size"] == 5


def test_a_policy_or_a_setting_hides_nothing(log, folder, url):
    log.append_many({"action": "common"} for _ in range(500))
    log.close()
    sql(
        folder,
        f"ALTER DATABASE {name_in(url)} SET gin_fuzzy_search_limit = 1; SELECT gin_clean_pending_list('by_term_1_0')",
    )
    with Log(folder) as reopened:
        assert len(indexes(reopened, "common")) == 500
        sql(folder, "ALTER TABLE entries_1 ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY")
        with pytest.raises(StorageError, match="row-level security"):
            reopened.search()
        with fails(None, "layout was changed"):
            reopened.verify()
