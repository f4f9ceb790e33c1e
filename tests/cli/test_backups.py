"""A database from a backup: noticed, refused, and brought forward in either way."""

import json
import shutil
import threading

import pytest

from tallystick import Log, StorageError, VerificationError
from tallystick.log.credentials import create_credential, revoke_credential
from tallystick.log.head import RolledBack
from tallystick.log.records import Records
from tallystick.log.settings import read_settings
from tests.serving import serving
from tests.support import EVENTS, export_lines, exported, folder_bytes, sql, verify_lines


def lose_database(folder):
    for path in folder.glob("log.db*"):
        path.unlink()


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
    lose_database(folder)
    assert (
        "use a new folder"
        in run("restore wednesday --new-origin fourth --key " + run("key show --data wednesday").stdout, 2).stderr
    )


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
    run("key rotate")
    key = log.public_key
    log.close()
    (folder / "keys/default.key").unlink()
    run("restore --new-origin second", 2)
    assert "0 entries lost" in run(f"restore --new-origin second --key {key}").stdout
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
