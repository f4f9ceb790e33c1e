"""A database from a backup: noticed, refused, and brought forward in either way."""

import json
import shutil
import threading
from pathlib import Path

import pytest

from tallystick import Log, StorageError, VerificationError
from tallystick.log import backups, memory, recovery, writer
from tallystick.log.credentials import create_credential, revoke_credential
from tallystick.log.head import RolledBack
from tallystick.log.memory import Memory
from tallystick.log.records import Records
from tallystick.log.settings import read_settings
from tallystick.store.custody import Custody
from tests.restoring import failing_at, lose_database
from tests.serving import serving
from tests.stores import database_of
from tests.support import EVENTS, export_lines, exported, folder_bytes, sql, verify_lines

PLACE_TWO_AND_LIFT_ONE = [
    "hold place lifted --actor u-40 --reason r",
    "hold place stands --group acme --reason r",
    "hold lift lifted --reason r",
]


def settings(folder):
    with Log(folder) as log, log._store.reading() as view:
        return read_settings(view, log._keys)


@pytest.fixture
def story(run, log, receipts, folder, tmp_path):
    """A backup; then events, an erasure and a revocation; an export; and then the database is lost."""
    leaked = create_credential(log._store, log._keys, "admin", by="test").credential.id
    with log._store.writing() as transaction:
        Records(log._keys, "search", str, group="acme").put(transaction, "1", "Lindqvist")
    run("backup monday")
    log.append_many([{"action": "later", "group.id": group, "actor.name": "Lindqvist"} for group in ("acme", "new")])
    log.erase(containing="Lindqvist", reason="request 1")
    log.erase(event=receipts[1].id, reason="request 2")
    revoke_credential(log._store, log._keys, leaked, by="test")
    run("hold place case-1 --group acme --reason r")
    run("export -o tuesday.jsonl")
    log.close()
    lose_database(folder)
    return json.loads((tmp_path / "tuesday.jsonl").read_text().splitlines()[0])["checkpoint"]


def is_forgotten(folder):
    return not [text for text in (b"lindqvist", b"9400.00") if text in folder_bytes(folder).lower()]


def test_a_log_that_is_behind_signs_nothing_and_explains_both_ways_on(run, story, folder):
    shutil.copy("monday/log.db", folder)
    for line in ("record a", "export --group acme", "key rotate", "erase --actor u-17 --reason r --yes", "restore"):
        message = run(line, 2).stderr
        assert all(part in message for part in ("has 6 entries", "signing 13", "--export FILE", "--new-origin NAME"))
    assert "entry 6: the database has 6 entries" in run("verify", 1).stdout
    with serving(folder) as server:
        for caller, path in ((None, "/healthz"), (server.link(), "events")):
            assert server.call(caller, "GET", path, status=503).json()["code"] == "rolled_back"


def test_a_fork_of_the_same_size_or_larger_is_noticed_too(log, receipts, folder, tmp_path):
    log.close()
    with Log(shutil.copytree(folder, tmp_path / "twin")) as twin, Log(folder) as own:
        own.append({"action": "ours"})
        twin.append_many([{"action": "theirs"}] * 2)
    shutil.copy(tmp_path / "twin/log.db", folder)
    with Log(folder) as forked, pytest.raises(RolledBack, match="first 6 entries are not those"):
        forked.append({"action": "a"})


def test_a_later_export_brings_everything_back(run, story, folder):
    result = json.loads(run("restore monday --export tuesday.jsonl --json").stdout)
    assert (result["brought_back"], result["lost"], result["erased_again"]) == (7, 0, 3)
    assert is_forgotten(folder)
    assert (settings(folder).credentials, list(settings(folder).holds)) == ({}, ["case-1"])
    with Log(folder) as log:
        log.append({"action": "a", "group.id": "new"})
        assert log.verify(since=story).entries == 15
        assert verify_lines(export_lines(log, group="new"), log.public_key).entries == 3
        assert log.count("action:tallystick.restore") == 1
    assert "nothing to restore" in run("restore", 2).stderr


def test_a_new_origin_records_the_break_and_a_forgotten_person_stays_forgotten(run, story, folder):
    run("restore monday", 2)
    result = json.loads(run("restore monday --new-origin audit.example.com/second --json").stdout)
    assert (result["lost"], result["erased_again"], result["key"].split("+")[0]) == (7, 3, "audit.example.com/second")
    assert is_forgotten(folder)
    assert (settings(folder).credentials, list(settings(folder).holds)) == ({}, ["case-1"])
    with Log(folder) as log:
        [record] = log.scan("action:tallystick.break")
        assert (record.values["fields.lost_size"], record.values["fields.lost_root"]) == ("13", story["root"])
        assert verify_lines(export_lines(log), result["key"]).erasures == 2
        with pytest.raises(VerificationError, match="of the log 'audit"):
            log.verify(since=story)
        log.verify()
    assert (folder / "keys/default.key").read_text().count("PRIVATE") == 1


def test_lost_erasures_never_touch_the_entries_that_take_their_places(run, story, folder):
    run("restore monday --new-origin second")
    run("record kept --group acme --set actor.name=Berg")
    run("backup wednesday")
    run("record lost")
    lose_database(folder)
    run("restore wednesday --new-origin third")
    assert run("search Berg --count").stdout == "1\n"


@pytest.mark.parametrize("origin", ["second", "third"])
def test_a_backup_from_before_a_break_cannot_take_the_key_that_followed(run, story, log, folder, origin):
    first = log.public_key
    run("restore monday --new-origin second")
    lose_database(folder)
    assert "use a new folder" in run(f"restore monday --new-origin {origin} --key {first}", 2).stderr
    assert not (folder / "log.db").exists()
    shutil.copy("monday/log.db", folder)
    assert "use a new folder" in run(f"restore --new-origin {origin} --key {first}", 2).stderr


def test_an_export_that_is_not_the_latest_is_not_enough(run, log, receipts, folder):
    run("backup monday")
    log.append({"action": "exported", "actor.id": "u-17"})
    run("export -o tuesday.jsonl")
    log.erase(actor="u-17", reason="r")
    log.close()
    lose_database(folder)
    assert "with the export, the database has 6" in run("restore monday --export tuesday.jsonl", 2).stderr
    assert sql(folder, "SELECT count(*) FROM entries_1") == [(5,)]
    assert (
        "1 entry brought back, 3 erased again. 2 entries lost"
        in run("restore --export tuesday.jsonl --new-origin b").stdout
    )
    assert b"u-17" not in folder_bytes(folder)
    run("verify")


def test_in_a_new_folder_the_operator_must_say_what_is_so(run, story, tmp_path):
    for options in ("", "--export tuesday.jsonl"):
        assert "--nothing-is-missing" in run(f"restore monday --data new {options}", 2).stderr
        run("record a --data new", 2)
    result = run("restore monday --data new --export tuesday.jsonl --nothing-is-missing")
    assert "all credentials are revoked" in result.stderr
    assert (is_forgotten(tmp_path / "new"), settings(tmp_path / "new").credentials) == (True, {})
    assert list(settings(tmp_path / "new").holds) == ["case-1"]
    run("verify --data new --since tuesday.jsonl")


def test_the_operators_word_does_not_overrule_the_memory(run, story):
    run("restore monday --nothing-is-missing", 2)


@pytest.mark.parametrize(
    ("edit", "status", "cause"),
    [
        (lambda text: text.replace('"later"', '"other"'), 1, "entry 6: a value was changed"),
        (lambda text: text.rsplit("\n", 2)[0], 1, "entry 12: it is missing"),
        (lambda text: "action\nlogin\n", 2, "not a Tallystick export"),
    ],
)
def test_a_bad_export_changes_nothing(run, story, folder, tmp_path, edit, status, cause):
    (tmp_path / "bad.jsonl").write_text(edit((tmp_path / "tuesday.jsonl").read_text()))
    assert cause in run("restore monday --export bad.jsonl", status).stderr
    run("restore monday --export tuesday.jsonl")


@pytest.mark.parametrize("way", ["--export tuesday.jsonl", "--new-origin second"])
def test_an_edited_backup_is_not_signed(run, story, tmp_path, way):
    sql(tmp_path / "monday", "UPDATE entries_1 SET texts = replace(texts, 'backup.run', 'backup.end')")
    assert "entry 3" in run(f"restore monday {way}", 1).stderr


@pytest.mark.parametrize("stolen", ["", "--stolen"])
def test_a_backup_from_before_a_rotation(run, log, receipts, folder, stolen):
    first = log.public_key
    run("backup monday --without-keys")
    run(f"key rotate {stolen}")
    run("export -o tuesday.jsonl")
    log.close()
    lose_database(folder)
    assert "--key" in run("restore monday --new-origin second", 1).stderr
    run("restore --export tuesday.jsonl")
    run("record a --group acme")
    run(f"verify --key {first}")


def test_a_lost_key_takes_a_new_origin_and_the_old_public_key(run, log, receipts, folder):
    for line in ("key rotate", "init --data other", *PLACE_TWO_AND_LIFT_ONE):
        run(line)
    key = log.public_key
    log.close()
    (folder / "keys/default.key").unlink()
    run("restore --new-origin second", 2)
    run("restore --new-origin second --key " + run("key show --data other").stdout, 1)
    assert "is missing" in run("key show", 2).stderr
    assert "0 entries lost" in run(f"restore --new-origin second --key {key}").stdout
    assert list(settings(folder).holds) == ["stands"]
    run("record a --group acme")
    run("export --group acme")
    run("verify")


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


def test_every_log_is_restored_and_one_that_is_behind_is_named(run, log, folder):
    run("init --log other")
    run("record a --log other")
    run("record a")
    run("backup monday")
    run("record b --log other")
    log.close()
    lose_database(folder)
    assert "needs `tallystick restore --log other`" in run("restore monday", 2).stderr
    run("record b")
    run("record c --log other", 2)


def test_a_damaged_memory_is_reported(log, receipts, folder):
    head = folder / "memory/default.head"
    head.write_text(head.read_text().replace("5 ", "4 ", 1))
    with pytest.raises(StorageError, match=r"default\.head is damaged"):
        log.append({"action": "a"})
    head.unlink()
    log.append({"action": "a"})
    assert (head.read_text()[:16], len(exported(log).splitlines())) == ("0000000000000006", 7)


def test_the_same_holds_stand_after_a_restore_into_a_new_folder(run, receipts, tmp_path):
    first, *later = PLACE_TWO_AND_LIFT_ONE
    for line in (first, "backup monday", *later, "export -o tuesday.jsonl"):
        run(line)
    run("restore monday --data new --export tuesday.jsonl --nothing-is-missing")
    assert [(hold.name, hold.group) for hold in settings(tmp_path / "new").holds.values()] == [("stands", "acme")]


def test_a_new_origin_in_a_new_folder_leaves_a_secret_that_may_have_been_stolen(run, log, receipts, tmp_path):
    with log._store.writing() as transaction:
        Records(log._keys, "search", str, group="acme").put(transaction, "1", "kept")
    run("backup monday")
    run("restore monday --data new --new-origin second")
    with Log(tmp_path / "new") as restored, restored._store.reading() as view:
        assert restored._keys.pair.secret != log._keys.pair.secret
        assert Records(restored._keys, "search", str, group="acme").get(view, "1") == "kept"
        restored.verify()


STEPS = [
    (backups, "copy_log"),
    (backups, "bind"),
    (recovery, "record_erasure"),
    (Memory, "begin_restoring"),
    (Memory, "end_restoring"),
    (recovery, "discard_retired"),
]


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step[1])
@pytest.mark.parametrize("way", ["--export tuesday.jsonl", "--new-origin second"])
def test_a_restore_that_is_cut_short_can_be_finished(run, story, folder, way, step):
    with failing_at(*step):
        run(f"restore monday {way}", 130)
    if step[1] == "end_restoring":
        assert "leave out the backup" in run(f"restore monday {way}", 2).stderr
        assert ("7 entries lost" in run(f"restore {way}").stdout) == ("origin" in way)
    elif step[1] != "discard_retired":
        run("record a", 2)
        run(f"restore monday {way}")
    run("record a")
    run("verify")
    assert (is_forgotten(folder), list(settings(folder).holds)) == (True, ["case-1"])


def test_a_server_that_was_left_running_cannot_write_during_a_restore_or_after(run, log, receipts, folder, monkeypatch):
    run("backup monday")
    lose_database(folder)  # `log` still has it open.
    verify_log = recovery.verify_log

    def meanwhile(*arguments):
        with pytest.raises(StorageError, match="being restored"):
            log.append({"action": "forked"})
        return verify_log(*arguments)

    monkeypatch.setattr(recovery, "verify_log", meanwhile)
    run("restore monday")
    with pytest.raises(RolledBack):
        log.append({"action": "forked"})


def test_a_restore_does_not_begin_during_a_write(run, story, log, monkeypatch):
    monkeypatch.setattr(memory, "_WAIT_FOR_WRITERS", 0)
    with log._keys.memory.opened():
        assert "stop all servers" in run("restore monday --export tuesday.jsonl", 2).stderr


def test_a_slow_writer_does_not_put_an_earlier_head_back(log, folder, monkeypatch):
    format_head, rivals = memory._format, []

    def slowly(head):
        if not rivals:
            rivals.append(threading.Thread(target=other.append, args=[{"action": "second"}]))
            rivals[0].start()
            rivals[0].join(0.3)
        return format_head(head)

    log.append({"action": "a"})
    with Log(folder) as other:
        monkeypatch.setattr(memory, "_format", slowly)
        log.append({"action": "first"})
        rivals[0].join()
    assert log._keys.memory.recall().size == 3


def test_an_erasure_that_failed_is_not_carried_out_on_what_is_held_since(run, log, receipts, folder):
    run("backup monday")
    with failing_at(writer, "sign_head"):
        run("erase --actor u-17 --reason r --yes", 130)
    run("hold place case-1 --actor u-17 --reason r")
    log.close()
    lose_database(folder)
    run("restore monday --new-origin second")
    assert run("search actor.id:u-17 --count").stdout == "2\n"


def test_a_change_of_settings_that_failed_does_not_cost_the_remembered_ones(run, log, receipts, folder):
    run("backup monday")
    run("hold place case-1 --actor u-17 --reason r")
    with failing_at(writer.Writer, "finish", after=True):
        run("hold lift case-1 --reason r", 130)
    run("record a")
    log.close()
    lose_database(folder)
    assert "revoked" not in run("restore monday --new-origin second").stderr
    assert list(settings(folder).holds) == ["case-1"]


def test_another_logs_memory_erases_nothing(run, log, receipts, folder):
    log.erase(actor="u-17", reason="r")
    log.close()
    lose_database(folder)
    shutil.rmtree(folder / "keys")
    run("init --data other --origin audit.example.com/test")
    run("record a --actor innocent --group g --data other")
    run("backup theirs --data other")
    run("restore theirs --new-origin second")
    assert run("search innocent --count").stdout == "1\n"


def test_edited_settings_are_not_sealed_anew(run, story, tmp_path):
    sql(tmp_path / "monday", "UPDATE records_1 SET body = x'7b7d' WHERE name = 'settings'")
    assert "settings were altered" in run("restore monday --data new --new-origin second", 1).stderr


def test_logs_that_are_not_in_the_backup_are_named(run, log, receipts, folder):
    run("backup monday")
    run("init --log later")
    log.close()
    lose_database(folder)
    assert "has no log 'later'" in run("restore monday --log later --new-origin second", 2).stderr
    assert "'later' is not in the backup" in run("restore monday", 2).stderr
    assert "has lost the log 'later'" in run("backup tuesday", 2).stderr
    (folder / "keys/later.key").unlink()
    run("backup tuesday")


def test_a_backup_leaves_out_no_log_and_takes_no_wrong_key(run, log, folder, tmp_path):
    run("init --log other")
    (folder / "keys/other.key").unlink()
    assert "other.key is missing" in run("backup monday", 2).stderr
    shutil.copy(folder / "keys/default.key", folder / "keys/other.key")
    assert "is not here" in run("backup monday", 2).stderr
    (folder / "keys/other.key").unlink()
    assert json.loads(run("backup monday --without-keys --json").stdout) == {"logs": {"default": 0, "other": 0}}
    assert "no folder nowhere" in run("backup nowhere/monday", 2).stderr
    assert not list(tmp_path.glob(".tallystick-*"))


def test_a_backup_holds_nothing_erased_even_while_the_database_does(run, log, folder, tmp_path):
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
    log._store.take_up("default", Custody())
    log._store.hand_over(Custody("leaving", "1"))
    run("backup monday")
    assert sql(Path("monday"), "SELECT state, move FROM logs") == [("active", "")]


@pytest.mark.parametrize("way", ["--export tuesday.jsonl", "--new-origin second"])
def test_on_either_store_a_restore_loses_no_erasure_or_hold(run, story, folder, way):
    run(f"restore monday {way}")
    run("record a --group acme")
    run("verify")
    assert (is_forgotten(folder), settings(folder).credentials) == (True, {})
    assert list(settings(folder).holds) == ["case-1"]


def test_on_either_store_a_restore_starts_no_second_database(run, log, receipts, folder, cluster, monkeypatch):
    run("backup monday")
    here = database_of(folder)
    monkeypatch.delenv("TALLYSTICK_DATABASE_URL", raising=False)
    elsewhere = "" if here else f"--database {cluster.new_database()}"
    assert "the logs " in run(f"restore monday {elsewhere}", 2).stderr
    log.append({"action": "a"})
    log.close()
    (folder / ("postgresql.txt" if here else "log.db")).unlink()
    run(f"restore monday {elsewhere} --new-origin second")
    assert "6 entries" in run(f"backup tuesday {elsewhere}").stdout


def test_a_database_that_is_in_place_already_gets_the_backups_keys(run, log, receipts, folder):
    run("backup monday")
    shutil.rmtree(folder / "keys")
    run("restore monday")
    run("record a")
