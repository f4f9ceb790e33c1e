import pytest

from tallystick.log.writer import extending
from tallystick.store.postgres import schema
from tests.support import sql


@pytest.fixture(autouse=True)
def tiny_segments(monkeypatch):
    monkeypatch.setattr(schema, "SEGMENT", 2)


def test_every_segment_of_one_write_gets_its_indexes(log, folder):
    log.append_many({"action": f"a{number}"} for number in range(7))
    assert sql(folder, "SELECT count(*) FROM pg_indexes WHERE tablename ~ '^entries_1_'") == [(4 * 6,)]
    assert (log.verify().entries, log.count("a6")) == (7, 1)


def test_an_unfinished_query_does_not_keep_a_segment_from_being_indexed(log):
    with extending(log._store, log._keys) as writer:
        writer.add_event({"action": "a"})
        unfinished = writer.transaction.entries()
        assert next(unfinished).leaf.index == 0
    assert log.verify().entries == 1
