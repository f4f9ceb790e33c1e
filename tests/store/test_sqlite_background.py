"""Large writes to SQLite, of which a second thread stores a batch while the next is hashed."""

import os
import signal
import time

import pytest

from tallystick import StorageError
from tallystick.log.commit import sequencer, writer
from tallystick.store.sqlite import tables

pytestmark = pytest.mark.sqlite_only


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(writer, "BUFFER_ENTRIES", 10)
    monkeypatch.setattr(sequencer, "MAX_ITEMS", 10)
    monkeypatch.setattr(tables, "_WORTH_A_THREAD", 10)
    monkeypatch.setattr(tables, "_VALUES_IN_AN_INSERT", 44)


def test_new_groups_and_batches_interleave(log):
    log.append_many({"action": "a", "group.id": f"g{number // 7}"} for number in range(95))
    assert log.verify().entries == 95


@pytest.mark.parametrize("count", [10, 35])
@pytest.mark.parametrize("mishap", [StorageError, KeyboardInterrupt])
def test_nothing_is_committed_after_a_failure_or_ctrl_c(log, monkeypatch, count, mishap):
    append = tables.SqliteTransaction._append

    def unlucky(self, table, *arguments):
        if table != "nodes_#":
            return append(self, table, *arguments)
        if mishap is StorageError:
            raise StorageError("full")
        for _ in range(2):  # The second signal arrives while the first is being handled.
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.1)
        return append(self, table, *arguments)

    with monkeypatch.context() as patch, pytest.raises(mishap):  # noqa: PT012
        patch.setattr(tables.SqliteTransaction, "_append", unlucky)
        log.append_many([{"action": "a"}] * count)
    log.append({"action": "after"})
    assert log.verify().entries == 1
