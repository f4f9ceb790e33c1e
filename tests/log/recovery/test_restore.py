"""Restoring a backup, by catching up from an export or by taking a new origin."""

import json
import shutil

import pytest

from tallystick import Log, VerificationError
from tallystick.log.api import handle_of
from tallystick.log.recovery import backup, recover, restore
from tallystick.log.state.records import Records
from tallystick.log.state.rollback_guard import RollbackGuard
from tests.helpers.restoring import failing_at, is_forgotten, lose_database, settings
from tests.helpers.stores import database_of
from tests.helpers.support import export_lines, folder_bytes, sql, verify_lines

PLACE_TWO_AND_LIFT_ONE = [
    "hold place lifted --actor u-40 --reason r",
    "hold place stands --group acme --reason r",
    "hold lift lifted --reason r",
]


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


@pytest.mark.sqlite_only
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


@pytest.mark.sqlite_only
def test_in_a_new_folder_the_operator_must_say_what_is_so(run, story, tmp_path):
    for options in ("", "--export tuesday.jsonl"):
        assert "--nothing-is-missing" in run(f"restore monday --data new {options}", 2).stderr
        run("record a --data new", 2)
    result = run("restore monday --data new --export tuesday.jsonl --nothing-is-missing")
    assert "all credentials are revoked" in result.stderr
    assert (is_forgotten(tmp_path / "new"), settings(tmp_path / "new").credentials) == (True, {})
    assert list(settings(tmp_path / "new").holds) == ["case-1"]
    run("verify --data new --since tuesday.jsonl")


def test_the_operators_word_does_not_overrule_the_high_water_mark(run, story):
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


@pytest.mark.sqlite_only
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


@pytest.mark.sqlite_only
def test_the_same_holds_stand_after_a_restore_into_a_new_folder(run, receipts, tmp_path):
    first, *later = PLACE_TWO_AND_LIFT_ONE
    for line in (first, "backup monday", *later, "export -o tuesday.jsonl"):
        run(line)
    run("restore monday --data new --export tuesday.jsonl --nothing-is-missing")
    assert [(hold.name, hold.group) for hold in settings(tmp_path / "new").holds.values()] == [("stands", "acme")]


@pytest.mark.sqlite_only
def test_a_new_origin_in_a_new_folder_leaves_a_secret_that_may_have_been_stolen(run, log, receipts, tmp_path):
    with handle_of(log).store.writing() as transaction:
        Records(handle_of(log).keys, "search", str, group="acme").put(transaction, "1", "kept")
    run("backup monday")
    run("restore monday --data new --new-origin second")
    with Log(tmp_path / "new") as restored, handle_of(restored).store.reading() as view:
        assert handle_of(restored).keys.pair.secret != handle_of(log).keys.pair.secret
        assert Records(handle_of(restored).keys, "search", str, group="acme").get(view, "1") == "kept"
        restored.verify()


STEPS = [
    (backup, "copy_log"),
    (restore, "bind"),
    (recover, "record_erasure"),
    (RollbackGuard, "begin_restoring"),
    (RollbackGuard, "end_restoring"),
    (recover, "discard_retired"),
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


def test_edited_settings_are_not_given_a_new_mac(run, story, tmp_path):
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


@pytest.mark.both_stores
@pytest.mark.parametrize("way", ["--export tuesday.jsonl", "--new-origin second"])
def test_on_either_store_a_restore_loses_no_erasure_or_hold(run, story, folder, way):
    run(f"restore monday {way}")
    run("record a --group acme")
    run("verify")
    assert (is_forgotten(folder), settings(folder).credentials) == (True, {})
    assert list(settings(folder).holds) == ["case-1"]


@pytest.mark.both_stores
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


@pytest.mark.both_stores
def test_a_backup_of_an_earlier_schema_is_left_untouched(log, folder, receipts, run, tmp_path):
    run("backup old")
    log.close()
    sql(tmp_path / "old", "DROP TABLE blocks_1; PRAGMA user_version = 1")
    before = {path: path.read_bytes() for path in (tmp_path / "old").rglob("*") if path.is_file()}
    lose_database(folder)
    run("restore old")
    run("verify")
    assert {path: path.read_bytes() for path in (tmp_path / "old").rglob("*") if path.is_file()} == before
