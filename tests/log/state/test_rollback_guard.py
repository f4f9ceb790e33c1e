"""The rollback guard, by which a database from a backup is noticed and refused."""

import shutil
import threading
from contextlib import ExitStack

import pytest

from tallystick import Log, StorageError
from tallystick.errors import RolledBack
from tallystick.log.api import handle_of
from tallystick.log.commit import writer
from tallystick.log.recovery import recover
from tallystick.log.state import rollback_guard
from tests.helpers.restoring import failing_at, lose_database, settings
from tests.helpers.serving import serving
from tests.helpers.support import exported


@pytest.mark.sqlite_only
def test_a_log_that_is_behind_signs_nothing_and_explains_both_ways_on(run, story, folder):
    shutil.copy("monday/log.db", folder)
    for line in ("record a", "export --group acme", "key rotate", "erase --actor u-17 --reason r --yes", "restore"):
        message = run(line, 2).stderr
        assert all(part in message for part in ("has 6 entries", "signing 13", "--export FILE", "--new-origin NAME"))
    assert "entry 6: the database has 6 entries" in run("verify", 1).stdout
    with serving(folder) as server:
        for caller, path in ((None, "/healthz"), (server.link(), "events")):
            assert server.call(caller, "GET", path, status=503).json()["code"] == "rolled_back"


@pytest.mark.sqlite_only
def test_a_fork_of_the_same_size_or_larger_is_noticed_too(log, receipts, folder, tmp_path):
    log.close()
    with Log(shutil.copytree(folder, tmp_path / "twin")) as twin, Log(folder) as own:
        own.append({"action": "ours"})
        twin.append_many([{"action": "theirs"}] * 2)
    shutil.copy(tmp_path / "twin/log.db", folder)
    with Log(folder) as forked, pytest.raises(RolledBack, match="first 6 entries are not those"):
        forked.append({"action": "a"})


def test_a_damaged_high_water_mark_is_reported(log, receipts, folder):
    head = folder / "memory/default.head"
    head.write_text(head.read_text().replace("5 ", "4 ", 1))
    with pytest.raises(StorageError, match=r"default\.head is damaged"):
        log.append({"action": "a"})
    head.unlink()
    log.append({"action": "a"})
    assert (head.read_text()[:16], len(exported(log).splitlines())) == ("0000000000000006", 7)


def test_a_slow_writer_does_not_put_an_earlier_head_back(log, folder, monkeypatch):
    format_head, other_writers = rollback_guard._format, []

    def slowly(head):
        if not other_writers:
            other_writers.append(threading.Thread(target=other.append, args=[{"action": "second"}]))
            other_writers[0].start()
            other_writers[0].join(0.3)
        return format_head(head)

    log.append({"action": "a"})
    with Log(folder) as other:
        monkeypatch.setattr(rollback_guard, "_format", slowly)
        log.append({"action": "first"})
        other_writers[0].join()
    assert handle_of(log).keys.guard.read_mark().size == 3


def test_an_erasure_that_failed_is_not_carried_out_on_what_is_held_since(run, log, receipts, folder):
    run("backup monday")
    with failing_at(writer, "sign_head"):
        run("erase --actor u-17 --reason r --yes", 130)
    run("hold place case-1 --actor u-17 --reason r")
    log.close()
    lose_database(folder)
    run("restore monday --new-origin second")
    assert run("search actor.id:u-17 --count").stdout == "2\n"


def test_a_change_of_settings_that_failed_does_not_cost_the_guards_copy(run, log, receipts, folder):
    run("backup monday")
    run("hold place case-1 --actor u-17 --reason r")
    with failing_at(writer.Writer, "finish", after=True):
        run("hold lift case-1 --reason r", 130)
    run("record a")
    log.close()
    lose_database(folder)
    assert "revoked" not in run("restore monday --new-origin second").stderr
    assert list(settings(folder).holds) == ["case-1"]


@pytest.mark.sqlite_only
def test_another_logs_erasure_journal_erases_nothing(run, log, receipts, folder):
    log.erase(actor="u-17", reason="r")
    log.close()
    lose_database(folder)
    shutil.rmtree(folder / "keys")
    run("init --data other --origin audit.example.com/test")
    run("record a --actor innocent --group g --data other")
    run("backup theirs --data other")
    run("restore theirs --new-origin second")
    assert run("search innocent --count").stdout == "1\n"


@pytest.mark.sqlite_only
def test_a_server_that_was_left_running_waits_out_a_restore_and_then_writes_to_its_database(
    run, log, receipts, folder, monkeypatch
):
    run("backup monday")
    lose_database(folder)  # `log` still has it open.
    verify_log = recover.verify_log

    def meanwhile(*arguments):
        with pytest.raises(StorageError, match="being restored"):
            log.append({"action": "forked"})
        return verify_log(*arguments)

    monkeypatch.setattr(recover, "verify_log", meanwhile)
    run("restore monday")
    receipt = log.append({"action": "after"})
    with Log(folder) as restored:
        assert restored.verify().entries == receipt.index + 1


def test_a_restore_does_not_begin_during_a_write(run, story, log, monkeypatch):
    monkeypatch.setattr(rollback_guard, "_WAIT_FOR_WRITERS", 0)
    with handle_of(log).keys.guard.opened():
        assert "stop all servers" in run("restore monday --export tuesday.jsonl", 2).stderr


def test_writers_that_overlap_cannot_keep_a_repair_waiting(log, folder):
    guard, is_in = handle_of(log).keys.guard, threading.Event()

    def repair():
        with guard.without_writers():
            is_in.set()

    def overlap():
        """Let each writer begin before the last has ended, until one is turned away."""
        with ExitStack() as current:
            current.enter_context(guard.opened())
            waiting.start()
            while waiting.is_alive():
                with current.pop_all():
                    current.enter_context(guard.opened())

    waiting = threading.Thread(target=repair)
    with pytest.raises(StorageError, match="being restored or repaired"):
        overlap()
    waiting.join()
    assert is_in.is_set()
    log.append({"action": "a"})
