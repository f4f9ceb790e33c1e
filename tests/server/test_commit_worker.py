import asyncio
import os
import signal
import socket
import sys
import threading
from contextlib import closing

import pytest
import uvloop

from tallystick import IdempotencyConflict, Log, StorageError, TallystickError, VerificationError
from tallystick.errors import NotAuthenticated, Replayed, RolledBack
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tallystick.log.commit.idempotency import Signature, WriteConditions
from tallystick.log.commit.sequencer import Append, commit
from tallystick.log.folder import Location, read_keyring
from tallystick.log.state.grants import Grant
from tallystick.model.times import now
from tallystick.server import commit_worker
from tallystick.server.commit_worker import FEWEST_APPENDS, CommitWorker
from tests.faults.replacing import shell
from tests.helpers.serving import wait_for
from tests.helpers.stores import database_of
from tests.helpers.support import sql


def appends(*batch):
    batch += (WriteConditions(),) * (FEWEST_APPENDS - len(batch))
    return [Append([{"action": f"a{n}", "actor.name": "Zoë\0"}], conditions) for n, conditions in enumerate(batch)]


@pytest.fixture
def keys(log, folder):
    """The server's own keyring, which a rotation by another process does not change."""
    return read_keyring(Location(folder), "default")


class Driven(CommitWorker):
    """A commit worker that a test calls from its own thread, while the event loop runs in another."""

    def submit(self, *order):
        return asyncio.run_coroutine_threadsafe(super().commit(*order), self.loop)

    def commit(self, *order):
        return self.submit(*order).result(30)


on_both_loops = pytest.mark.parametrize("new_loop", [uvloop.new_event_loop, asyncio.new_event_loop], ids=["uv", "own"])


@pytest.fixture
def new_loop():
    return uvloop.new_event_loop


@pytest.fixture
def idle(log, folder, monkeypatch, new_loop):
    monkeypatch.setattr(commit_worker, "_BUSY_SECONDS", 0)
    with closing(Driven(Location(folder, database_of(folder)), 10)) as worker, closing(new_loop()) as worker.loop:
        (thread := threading.Thread(target=worker.loop.run_forever)).start()
        yield worker
        worker.loop.call_soon_threadsafe(worker.loop.stop)
        thread.join()


@pytest.fixture
def worker(idle, keys):
    """A running commit worker that has committed one batch."""
    wait_for(lambda: idle.commit("default", keys, appends()))
    return idle


@pytest.mark.both_stores
def test_each_append_gets_its_own_outcome(worker, keys, log):
    signed, revoked = (
        WriteConditions(signature=Signature("ab", now())),
        Grant(log="default", role="admin", credential="gone"),
    )
    batch = appends(WriteConditions("key"), WriteConditions("key"), signed, signed, WriteConditions(grant=revoked))
    assert worker.commit("default", keys, batch)
    kinds = [list, IdempotencyConflict, list, Replayed, NotAuthenticated, list, list, list]
    assert [type(append.outcome) for append in batch] == kinds
    assert batch[4].outcome.code == "revoked"
    assert log.get(batch[2].result()[0].id).values == batch[2].events[0]
    retry = appends(WriteConditions("key"))
    assert worker.commit("default", keys, retry)
    assert retry[0].result() == batch[0].result()
    assert log.verify().entries == 8 + 5 + 7


@pytest.mark.parametrize("stolen", [False, True])
def test_it_leaves_the_first_commit_after_a_rotation_to_the_server(worker, keys, log, stolen):
    rotate(handle_of(log), stolen=stolen, by="test")
    batch = appends()
    assert not worker.commit("default", keys, batch)
    commit(handle_of(log)._replace(keys=keys), batch)
    assert worker.commit("default", keys, appends())
    assert (log.verify(key=log.public_key).entries, log.count("action:a*")) == (25 + stolen, 24)


def test_it_never_reads_the_key_file(idle, keys, folder):
    (folder / "keys/default.key").unlink()
    os.mkfifo(folder / "keys/default.key")  # Reading a FIFO would block.
    wait_for(lambda: idle.commit("default", keys, appends()))


def test_it_does_not_extend_a_tampered_tree(worker, keys, folder):
    sql(folder, "DELETE FROM nodes_1")
    assert worker.commit("default", keys, batch := appends())
    assert {type(append.outcome) for append in batch} == {VerificationError}


def test_what_it_does_not_take_is_left_untouched(worker, keys, log, monkeypatch):
    batch = appends()
    assert not worker.commit("default", keys, batch[1:])
    assert not worker.commit("unknown", keys, batch)
    monkeypatch.setattr(commit_worker, "MAX_WEIGHT", 100)
    assert not worker.commit("default", keys, batch)
    assert ([append.outcome for append in batch], log.count()) == ([None] * 8, 8)


def test_it_takes_a_small_batch_only_soon_after_a_large_one(worker, keys, log, monkeypatch):
    monkeypatch.setattr(commit_worker, "_BUSY_SECONDS", 3600)
    assert not worker.commit("default", keys, appends()[:1])
    assert worker.commit("default", keys, appends())
    assert worker.commit("default", keys, appends()[:1])
    assert log.count() == 17


def two_batches_in_hand(worker, keys, second):
    """Stop the process, and send it two batches. Return each with the future of its commit."""
    os.kill(worker._process._child.pid, signal.SIGSTOP)
    sent = [(batch := appends(), worker.submit("default", keys, batch))]
    wait_for(lambda: worker.takes_another("default"))
    assert not worker.commit("other", keys, appends())  # Another log's batch would not wait for this one.
    sent.append((second, worker.submit("default", keys, second)))
    wait_for(lambda: not worker.takes_another("default"))
    assert not worker.commit("default", keys, appends())
    return sent


def large_appends():
    """A batch that neither fits into the socket's buffer, nor is answered in one read."""
    return [Append([{"action": "large", "description": "x" * 2000}] * 100, WriteConditions()) for _ in range(8)]


@on_both_loops
@pytest.mark.parametrize("second", [lambda: appends()[:1], large_appends], ids=["small", "large"])
def test_a_batch_that_is_sent_ahead_gets_its_own_answer(worker, keys, log, second):
    sent = two_batches_in_hand(worker, keys, second())
    os.kill(worker._process._child.pid, signal.SIGCONT)
    assert [future.result(30) for _, future in sent] == [True, True]
    indexes = [leaf.index for batch, _ in sent for append in batch for leaf in append.result()]
    assert indexes == list(range(8, log.verify().entries))


@on_both_loops
@pytest.mark.parametrize("second", [appends, large_appends])
def test_a_death_in_the_middle_leaves_the_outcomes_unknown_and_a_successor_comes_later(worker, keys, log, second):
    sent = two_batches_in_hand(worker, keys, second())
    worker._process._child.kill()
    for batch, future in sent:
        with pytest.raises(TallystickError, match="ended unexpectedly"):
            future.result(30)
        with pytest.raises(StorageError, match="may or may not"):
            batch[0].result()
    assert not worker.commit("default", keys, appends())
    worker._next_start = 0
    wait_for(lambda: worker.commit("default", keys, appends()))
    assert log.verify().entries == 16


def test_the_answer_to_a_cancelled_batch_is_not_taken_for_that_of_the_next(worker, keys, log, monkeypatch):
    (_, first), (batch, second) = two_batches_in_hand(worker, keys, appends())
    child = worker._process._child
    with monkeypatch.context() as patch:
        patch.setattr(child, "kill", lambda: child.send_signal(signal.SIGCONT))  # It has time to answer all the same.
        first.cancel()
        with pytest.raises(TallystickError, match="ended unexpectedly"):
            second.result(30)
    assert [append.outcome for append in batch] == [None] * 8


def test_it_outlasts_a_signal_to_drain_and_ends_with_its_socket(worker, keys):
    process = worker._process
    process._child.terminate()
    assert worker.commit("default", keys, appends())
    process._socket.shutdown(socket.SHUT_WR)
    assert process._child.wait(30) == 0
    assert not worker.commit("default", keys, appends())


def test_one_that_cannot_start_takes_nothing(idle, keys, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/nonexistent")
    asyncio.run(idle._start("default", keys))
    assert not idle.commit("default", keys, appends())
    wait_for(idle._starting.done)
    assert idle._process is None


@pytest.mark.sqlite_only
@pytest.mark.parametrize("command", ["cp -a data copy && rm -rf data && mv copy data", "rm data/log.db-*"])
def test_it_commits_to_the_files_that_the_path_names(worker, keys, log, folder, command):
    shell(folder, command)
    batch = appends()
    assert worker.commit("default", keys, batch)
    shell(folder, "cp -a data crashed")
    with Log(folder.with_name("crashed")) as crashed:
        assert crashed.verify().entries == batch[-1].result()[0].index + 1 == 16


@pytest.mark.sqlite_only
def test_it_does_not_extend_an_older_copy_of_the_folder(worker, keys, log, folder):
    shell(folder, "cp -a data copy")
    log.append({"action": "not in the copy"})
    shell(folder, "rm -rf data && mv copy data")
    batch = appends()
    assert worker.commit("default", keys, batch)
    assert {type(append.outcome) for append in batch} == {RolledBack}
