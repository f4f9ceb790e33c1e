import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tallystick import IdempotencyConflict, StorageError, TallystickError, VerificationError
from tallystick.errors import NotAuthenticated, Replayed
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tallystick.log.commit.idempotency import Signature, Ticket
from tallystick.log.commit.sequencer import Append, commit
from tallystick.log.folder import Location, read_keyring
from tallystick.log.state.grants import Grant
from tallystick.model.times import now
from tallystick.server import commit_worker as deputy_module
from tallystick.server.commit_worker import FEWEST_APPENDS, Deputy
from tests.helpers.serving import wait_for
from tests.helpers.stores import database_of
from tests.helpers.support import sql


def appends(*tickets):
    tickets += (Ticket(),) * (FEWEST_APPENDS - len(tickets))
    return [Append([{"action": f"a{n}", "actor.name": "Zoë\0"}], ticket) for n, ticket in enumerate(tickets)]


@pytest.fixture
def keys(log, folder):
    """The server's, which another process's rotation does not change."""
    return read_keyring(Location(folder), "default")


@pytest.fixture
def idle(log, folder):
    with closing(Deputy(Location(folder, database_of(folder)), 10)) as deputy:
        yield deputy


@pytest.fixture
def deputy(idle, keys):
    """It has committed one batch."""
    wait_for(lambda: idle.commit("default", keys, appends()))
    return idle


@pytest.mark.both_stores
def test_each_append_gets_its_own_outcome(deputy, keys, log):
    signed, revoked = Ticket(signature=Signature("ab", now())), Grant(log="default", role="admin", credential="gone")
    batch = appends(Ticket("key"), Ticket("key"), signed, signed, Ticket(grant=revoked))
    assert deputy.commit("default", keys, batch)
    kinds = [list, IdempotencyConflict, list, Replayed, NotAuthenticated, list, list, list]
    assert [type(append.outcome) for append in batch] == kinds
    assert batch[4].outcome.code == "revoked"
    assert log.get(batch[2].result()[0].id).values == batch[2].events[0]
    retry = appends(Ticket("key"))
    assert deputy.commit("default", keys, retry)
    assert retry[0].result() == batch[0].result()
    assert log.verify().entries == 8 + 5 + 7


@pytest.mark.parametrize("stolen", [False, True])
def test_it_leaves_the_first_commit_after_a_rotation_to_the_server(deputy, keys, log, stolen):
    rotate(handle_of(log), stolen=stolen, by="test")
    batch = appends()
    assert not deputy.commit("default", keys, batch)
    commit(handle_of(log)._replace(keys=keys), batch)
    assert deputy.commit("default", keys, appends())
    assert (log.verify(key=log.public_key).entries, log.count("action:a*")) == (25 + stolen, 24)


def test_it_never_reads_the_key_file(idle, keys, folder):
    (folder / "keys/default.key").unlink()
    os.mkfifo(folder / "keys/default.key")  # To read it would block.
    wait_for(lambda: idle.commit("default", keys, appends()))


def test_it_does_not_extend_a_tampered_tree(deputy, keys, folder):
    sql(folder, "DELETE FROM nodes_1")
    assert deputy.commit("default", keys, batch := appends())
    assert {type(append.outcome) for append in batch} == {VerificationError}


def test_what_it_does_not_take_is_left_untouched(deputy, keys, log, monkeypatch):
    batch = appends()
    assert not deputy.commit("default", keys, batch[1:])
    assert not deputy.commit("unknown", keys, batch)
    monkeypatch.setattr(deputy_module, "MAX_WEIGHT", 100)
    assert not deputy.commit("default", keys, batch)
    assert ([append.outcome for append in batch], log.count()) == ([None] * 8, 8)


def test_a_death_in_the_middle_leaves_the_outcome_unknown_and_a_successor_comes_later(deputy, keys, log):
    batch, process = appends(), deputy._helper._process
    with handle_of(log).store.writing(), ThreadPoolExecutor(1) as pool:
        os.kill(process.pid, signal.SIGSTOP)
        waiting = pool.submit(deputy.commit, "default", keys, batch)
        wait_for(deputy._turn.locked)
        assert not deputy.commit("default", keys, appends())  # Another log's batch would not wait for this one.
        time.sleep(0.05)
        process.kill()
        with pytest.raises(TallystickError, match="ended unexpectedly"):
            waiting.result()
    with pytest.raises(StorageError, match="may or may not"):
        batch[0].result()
    assert not deputy.commit("default", keys, appends())
    deputy._next_start = 0
    wait_for(lambda: deputy.commit("default", keys, appends()))
    assert log.verify().entries == 16


def test_it_outlasts_a_signal_to_drain_and_ends_with_its_pipe(deputy, keys):
    process = deputy._helper._process
    process.terminate()
    assert deputy.commit("default", keys, appends())
    process.stdin.close()
    assert process.wait(30) == 0
    assert not deputy.commit("default", keys, appends())


def test_one_that_cannot_start_takes_nothing(idle, keys, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/nonexistent")
    idle._start("default", keys)
    assert not idle.commit("default", keys, appends())
    idle.close()
