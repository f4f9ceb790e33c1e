"""Making a backup."""

import json
import shutil
import threading
from pathlib import Path

import pytest

from tallystick import Log, StorageError
from tallystick.log.api import handle_of
from tallystick.store.migration import MigrationState
from tests.helpers.support import EVENTS, folder_bytes, sql


@pytest.mark.sqlite_only
def test_a_backup_can_be_checked_but_not_written_to_or_over(run, log, receipts, folder):
    run("backup monday")
    run("verify --data monday")
    assert "may have had more" in run("record a --data monday", 2).stderr
    assert "needs a new folder" in run("backup monday", 2).stderr
    assert "inside the data folder" in run(f"backup {folder}/b", 2).stderr
    assert "not a backup" in run("restore nowhere", 2).stderr
    log.append({"action": "later"})
    assert "nothing is overwritten" in run("restore monday", 2).stderr


def test_a_backup_is_consistent_while_others_write(run, log, folder, tmp_path):
    stop = threading.Event()

    def write():
        while not stop.is_set():
            log.append_many(EVENTS)
            log.erase(actor="u-17", reason="r", wait=60)

    log.append_many(EVENTS * 100)
    writer = threading.Thread(target=write)
    writer.start()
    try:
        run("backup monday")
    finally:
        stop.set()
        writer.join()
    with Log(tmp_path / "monday") as copy:
        assert copy.verify().entries >= 500
        log.verify(since=copy.checkpoint())


def test_a_backup_leaves_out_no_log_and_takes_no_wrong_key(run, log, folder, tmp_path):
    run("init --log other")
    (folder / "keys/other.key").unlink()
    assert "other.key is missing" in run("backup monday", 2).stderr
    shutil.copy(folder / "keys/default.key", folder / "keys/other.key")
    assert "is not here" in run("backup monday", 2).stderr
    (folder / "keys/other.key").unlink()
    assert json.loads(run("backup monday --without-keys --json").stdout) == {
        "logs": {"default": 0, "other": 0},
        "unverified": {"other": "its key is not here"},
    }
    assert "no folder nowhere" in run("backup nowhere/monday", 2).stderr
    assert not list(tmp_path.glob(".tallystick-*"))


def test_a_backup_contains_nothing_erased_even_while_the_database_does(run, log, folder, tmp_path):
    log.append_many(EVENTS * 100)
    reader = log.scan()
    next(reader)
    with pytest.raises(StorageError, match="still on disk"):
        log.erase(containing="Lindqvist", reason="r", wait=0)
    run("backup monday")
    assert b"Lindqvist" in folder_bytes(folder)
    assert b"lindqvist" not in folder_bytes(tmp_path / "monday").lower()
    assert (tmp_path / "monday/log.db").stat().st_mode & 0o077 == 0
    reader.close()


def test_a_backup_during_a_move_can_be_restored(run, log, receipts):
    handle_of(log).store.select_log("default", MigrationState())
    handle_of(log).store.set_migration_state(MigrationState("leaving", "1"))
    run("backup monday")
    assert sql(Path("monday"), "SELECT state, move FROM logs") == [("active", "")]


@pytest.mark.both_stores
@pytest.mark.parametrize("options", ["", "--without-keys"])
def test_a_backup_that_does_not_verify_is_kept_and_says_so(log, folder, receipts, run, tmp_path, options):
    assert "5 entries, verified" in run(f"backup good {options}").stdout
    sql(folder, "UPDATE entries_1 SET texts = replace(texts, '9400', '1400')")
    result = run(f"backup bad {options}", 1)
    assert "verified" not in result.stdout
    assert "FAILED: entry 1" in result.stderr
    assert (tmp_path / "bad" / "log.db").exists()


def test_a_backup_of_a_database_that_was_rolled_back_does_not_verify(log, folder, receipts, run):
    [head] = sql(folder, "SELECT head, seal FROM logs")
    [tenant] = sql(folder, "SELECT size, seal FROM tenants_1 WHERE number = 0")
    log.append({"action": "a"})
    sql(folder, "UPDATE logs SET head = ?, seal = ?", head)
    sql(folder, "UPDATE tenants_1 SET size = ?, seal = ? WHERE number = 0", tenant)
    sql(folder, "DELETE FROM entries_1 WHERE idx = 5; DELETE FROM nodes_1 WHERE idx = 5")
    run("backup b", 1)
