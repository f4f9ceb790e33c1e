"""REINDEX CONCURRENTLY, which keeps a second copy of an index while it runs, and leaves that if it is interrupted."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psycopg
import pytest

from tallystick import Log
from tallystick.log.api import handle_of
from tests.helpers.serving import wait_for
from tests.helpers.support import fails, folder_bytes, sql

pytestmark = [pytest.mark.postgres_only, pytest.mark.usefixtures("receipts")]

# Each of these transactions makes a REINDEX wait, with its copies under that name.
BLOCKERS = {"ccnew": "ISOLATION LEVEL REPEATABLE READ; SELECT 1", "ccold": "; LOCK entries_1_0 IN ACCESS SHARE MODE"}


def copies(folder):
    named = "relnamespace = 'tallystick'::regnamespace AND relname ~ '_cc'"
    return {name for (name,) in sql(folder, f"SELECT relname FROM pg_class WHERE {named}")}


@contextmanager
def reindexing(cluster, url, stage, *, interrupt, what="TABLE CONCURRENTLY entries_1_0"):
    """Run the block while a REINDEX of the first segment waits at that stage."""
    with cluster.connect(url) as blocker, cluster.connect(url) as worker, ThreadPoolExecutor(1) as threads:
        blocker.execute(f"BEGIN {BLOCKERS[stage]}")
        waits = f"SELECT {blocker.info.backend_pid} = ANY (pg_blocking_pids({worker.info.backend_pid}))"
        work = threads.submit(worker.execute, f"REINDEX {what}")
        try:
            wait_for(lambda: cluster.sql(url, waits) == [(True,)])
            yield
            if interrupt:
                worker.cancel()
                assert isinstance(work.exception(), psycopg.errors.QueryCanceled)
        finally:
            blocker.execute("ROLLBACK")
        with suppress(psycopg.errors.QueryCanceled):
            work.result()


@pytest.mark.parametrize("stage", BLOCKERS)
def test_it_is_no_tampering_while_it_runs_or_once_it_is_interrupted(log, folder, cluster, url, stage):
    for suffix in (stage, f"{stage}1"):
        with reindexing(cluster, url, stage, interrupt=True):
            assert f"by_term_1_0_{suffix}" in copies(folder)
            assert log.verify().entries == log.append({"action": "a"}).index
    with Log(folder, name="other") as other:
        assert (log.verify().entries, other.verify().entries) == (7, 0)


def test_it_may_finish_in_the_middle_of_a_verification(log, folder, cluster, url):
    with handle_of(log).store.reading() as view:
        # With several indexes, it would go on to wait for this snapshot too.
        with reindexing(cluster, url, "ccnew", interrupt=False, what="INDEX CONCURRENTLY by_term_1_0"):
            view.head()
        assert copies(folder) == set()
        view.verify_layout()
        view.verify_indexes()


@pytest.mark.parametrize("is_dead", [False, True], ids=["kept up", "no longer kept up"])
def test_an_erasure_reaches_what_it_left(log, folder, cluster, url, is_dead):
    with reindexing(cluster, url, "ccold", interrupt=True):
        pass
    if is_dead:  # As after an interruption of the last step, which no single transaction can hold up.
        sql(folder, "UPDATE pg_index SET indisready = false, indislive = false WHERE NOT indisvalid")
    log.erase(containing="Lindqvist", reason="r")
    assert b"indqvist" not in folder_bytes(folder)
    assert (copies(folder), log.verify().entries) == (set(), 6)


def test_a_leftover_that_searches_could_use_fails_with_advice(log, folder, cluster, url):
    with reindexing(cluster, url, "ccnew", interrupt=True):
        pass
    sql(folder, "REINDEX INDEX by_time_1_0_ccnew")
    with fails(None, "'by_time_1_0_ccnew'.* REINDEX CONCURRENTLY .* drop"):
        log.verify()
    with Log(folder, name="other") as other:
        assert other.verify().entries == 0
    sql(folder, "DROP INDEX by_time_1_0_ccnew")
    assert log.verify().entries == 5


@pytest.mark.parametrize(
    ("name", "definition", "invalid"),
    [
        ("by_time_1_0_ccnew", "INDEX {} ON entries_1_0 (shelf, time, idx) WHERE idx != 1", ""),
        ("by_time_1_0_ccnew", "INDEX {} ON entries_1_0 (left(texts, 100))", ""),
        ("by_time_1_0_ccnew", "INDEX {} ON entries_1_0 (shelf, time, idx) INCLUDE (salts)", ""),
        ("by_time_1_0_ccnew", "UNIQUE INDEX {} ON entries_1_0 (shelf, time, idx)", ""),
        ("by_time_1_0_copy", "INDEX {} ON entries_1_0 (shelf, time, idx)", ""),
        ("by_time_1_0_ccnew", "INDEX {} ON entries_1_0 (shelf, time, idx)", "by_time_1_0"),
    ],
)
def test_no_other_index_passes_for_a_leftover_or_is_dropped_as_one(log, folder, name, definition, invalid):
    switch_off = f"UPDATE pg_index SET indisvalid = false WHERE indexrelid = '{invalid or name}'::regclass"
    sql(folder, f"CREATE {definition.format(name)}; {switch_off}")
    with fails(None, f"layout was changed: '{invalid or name}'"):
        log.verify()
    log.erase(actor="u-17", reason="r")
    with fails(None, f"'{name}'"):
        log.verify()
