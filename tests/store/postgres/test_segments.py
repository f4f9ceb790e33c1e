from contextlib import suppress

import pytest

from tallystick import StorageError
from tallystick.log.api import handle_of
from tallystick.log.commit import writer as writer_module
from tallystick.log.commit.prepare import prepare_events
from tallystick.log.commit.writer import extending
from tallystick.store.postgres import schema
from tests.helpers.support import sql

pytestmark = pytest.mark.postgres_only


@pytest.fixture(autouse=True)
def tiny_segments(monkeypatch):
    monkeypatch.setattr(schema, "SEGMENT", 2)


def test_every_segment_of_one_write_gets_its_indexes(log, folder):
    log.append_many({"action": f"a{number}"} for number in range(7))
    assert sql(folder, "SELECT count(*) FROM pg_indexes WHERE tablename ~ '^entries_1_'") == [(4 * 6,)]
    assert (log.verify().entries, log.count("a6")) == (7, 1)


def test_an_unfinished_query_does_not_keep_a_segment_from_being_indexed(log):
    with extending(handle_of(log)) as writer:
        writer.add_event({"action": "a"})
        unfinished = writer.transaction.entries()
        assert next(unfinished).leaf.index == 0
    assert log.verify().entries == 1


@pytest.fixture
def slow_indexes(monkeypatch):
    """Statements to run before each segment's indexes, while the next rows are held back."""
    statements, index_segment = ["SELECT pg_sleep(0.1)"], schema.index_segment

    def slowly(session, number):
        for statement in statements:
            session.later(statement)
        index_segment(session, number)

    monkeypatch.setattr(schema, "SEGMENT", 900)
    monkeypatch.setattr(schema, "index_segment", slowly)
    monkeypatch.setattr(writer_module, "BUFFER_ENTRIES", 200)
    return statements


def add_batches(writer, count):
    for _ in range(count):
        writer.add_prepared(prepare_events([{"action": "a"}] * 200))


def test_rows_that_come_while_a_segment_is_indexed_keep_their_order(slow_indexes, log):
    with extending(handle_of(log)) as writer:
        add_batches(writer, 7)
        assert writer.transaction.entry(1399).leaf.index == 1399
        add_batches(writer, 8)
    assert (log.verify().entries, log.count("a")) == (3000, 3000)


@pytest.mark.parametrize("batches", [5, 7])
def test_nothing_is_committed_if_the_indexing_fails(slow_indexes, log, batches):
    slow_indexes.append("SELECT 1 / 0")
    with pytest.raises(StorageError, match="division by zero"), extending(handle_of(log)) as writer:
        add_batches(writer, batches)
    slow_indexes.pop()
    log.append({"action": "after"})
    assert log.verify().entries == 1


def test_a_write_that_is_given_up_during_the_indexing_leaves_a_usable_connection(slow_indexes, log):
    with suppress(KeyboardInterrupt), extending(handle_of(log)) as writer:
        add_batches(writer, 7)
        raise KeyboardInterrupt
    log.append({"action": "after"})
    assert log.verify().entries == 1
