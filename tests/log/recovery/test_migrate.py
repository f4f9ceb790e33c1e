"""`tallystick migrate`, and the binding between a data folder and its database."""

import json
import shutil
from contextlib import suppress

import pytest
from click.testing import CliRunner

import tallystick
from tallystick import InputError, Log, StorageError, VerificationError
from tallystick.cli import tallystick as command
from tallystick.log.admin.credentials import create_credential
from tallystick.log.api import handle_of
from tallystick.log.folder import Location
from tallystick.log.recovery import migrate
from tallystick.store.postgres import PostgresStore
from tallystick.store.sqlite import SqliteStore
from tests.helpers.postgres import PASSWORD
from tests.helpers.serving import serving
from tests.helpers.support import EVENTS, exported, sql

pytestmark = pytest.mark.sqlite_only


@pytest.fixture
def url(cluster):
    return cluster.new_database()


def run(folder, *arguments, status=0):
    result = CliRunner().invoke(command, ["--data", str(folder), *arguments], catch_exceptions=False)
    assert (result.exit_code, PASSWORD in result.output) == (status, False), result.output
    return result


def move(folder, source, target):
    with migrate.migration(Location(folder, source), target) as migration:
        return migration.run()


def everything(log):
    with handle_of(log).store.reading() as view:
        beside = (view.tenants(), view.records(""), view.all_requests(), view.all_signatures(), view.all_imports())
        return exported(log), view.head(), *map(list, beside)


def test_there_and_back_again(log, folder, receipts, url, cluster):
    (file := folder.with_name("events.json")).write_text('{"action": "imported\\u0000"}')
    run(folder, "append", str(file))
    run(folder, "init", "--log", "other")
    admin = create_credential(handle_of(log), "admin", by="test").to_dict("default")
    first = log.append(EVENTS[0], idempotency_key="k")
    log.erase(actor="u-40", reason="r")
    with handle_of(log).store.writing() as transaction:
        transaction.put_signatures([b"\xff"])
    before, proof, checkpoint, key = everything(log), log.prove(first.id), log.checkpoint(), log.public_key

    result = run(folder, "migrate", "--to", url)
    assert ("default: 9 entries, equal roots" in result.stdout, result.stdout.count(checkpoint["root"])) == (True, 2)
    for stale in (lambda: log.append(EVENTS[0]), log.count):
        with pytest.raises(StorageError, match="was moved to another database"):
            stale()
    assert "name it with --database" in run(folder, "record", "a", status=2).stderr
    with Log(folder, database=url) as moved:
        assert everything(moved) == before
        assert moved.append(EVENTS[0], idempotency_key="k") == first
    erasure = run(folder, "erase", "--database", url, "--containing", "Lindqvist", "--reason", "r", "--yes")
    assert "no erasure reaches the copy" in erasure.stderr

    back = json.loads(run(folder, "migrate", "--database", url, "--to", "sqlite", "--remove-source", "--json").stdout)
    assert [(log["name"], log["source_root"] == log["target_root"]) for log in back["logs"]] == [
        ("default", True),
        ("other", True),
    ]
    assert cluster.sql(url, "SELECT relname FROM pg_class WHERE relnamespace = 'tallystick'::regnamespace") == []
    log.close()
    with Log(folder) as returned, serving(folder) as server:
        server.call(admin, "POST", "events", json={"action": "with the old credential"})
        assert returned.verify(since=checkpoint).entries == 11
        assert tallystick.verify(proof, key=key).values["action"] == "user.login"
    assert b"indqvist" not in b"".join(path.read_bytes() for path in folder.glob("log.db*"))


def test_the_copy_left_behind_can_be_removed_later(log, folder, receipts, url):
    assert "--remove-source" in run(folder, "migrate", "--to", url).stderr
    run(folder, "record", "later", "--database", url)
    run(folder, "migrate", "--database", url, "--to", url, "--remove-source")
    assert list(folder.glob("log.db*")) == []
    assert "nothing to move" in run(folder, "migrate", "--to", url, status=2).stderr
    assert "already" in run(folder, "migrate", "--database", url, "--to", url, status=2).stderr
    assert run(folder, "search", "--count", "--database", url).stdout == "6\n"


def test_interrupted_after_any_step_it_goes_on_and_never_forks(log, folder, receipts, url, monkeypatch):
    class Interrupted(BaseException):
        pass

    def interrupt_after(owner, name):
        def step(*arguments):
            real(*arguments)
            if (done := (owner, name, arguments[-1].phase)) not in steps:
                steps.append(done)
                raise Interrupted

        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, step)

    def progress(text):
        if text not in steps:
            steps.append(text)
            raise Interrupted

    monkeypatch.setattr(migrate, "ENTRIES_PER_COMMIT", 2)
    steps, before = [], everything(log)
    for owner, name in [
        (SqliteStore, "set_migration_state"),
        (PostgresStore, "receive"),
        (PostgresStore, "set_migration_state"),
    ]:
        interrupt_after(owner, name)
    for _ in range(20):
        with suppress(Interrupted), migrate.migration(Location(folder), url, progress) as migration:
            try:
                migration.run()
                break
            finally:
                states = [
                    database.logs().get("default", [None])[0] for database in (migration.source, migration.target)
                ]
                assert states.count("active") <= 1
    copies = [step.partition("copied ")[2] for step in steps if "copied " in step]
    assert (copies, len(steps)) == (["2 of 5 entries", "4 of 5 entries", "5 of 5 entries"], 9)
    with Log(folder, database=url) as moved:
        assert everything(moved) == before


def test_a_cancelled_move_starts_afresh(log, folder, receipts, url, cluster):
    def stop(text):
        if "verifying the copy" in text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), migrate.migration(Location(folder), url, stop) as migration:
        migration.run()
    assert "--cancel" in run(folder, "record", "a", status=2).stderr
    assert log.count() == 5
    assert "Cancelled the move of 1 log" in run(folder, "migrate", "--cancel").stderr
    log.erase(containing="Lindqvist", reason="r")
    assert [moved.size for moved in move(folder, None, url)] == [6]
    assert b"indqvist" not in cluster.files(url)
    assert "past cancelling" in run(folder, "migrate", "--cancel", status=2).stderr
    with pytest.raises(StorageError, match=r"are in PostgreSQL|has left"):
        move(folder, None, cluster.new_database())


def test_what_does_not_verify_is_not_moved(log, folder, receipts, url):
    sql(folder, "UPDATE entries_1 SET time = 0 WHERE idx = 1")
    with pytest.raises(VerificationError, match="entry 1"):
        move(folder, None, url)
    assert log.append(EVENTS[0]).index == 5


def test_a_folder_is_of_use_only_with_its_own_database(log, folder, receipts, url, cluster, tmp_path):
    def refused(folder, database, reason):
        for name in ("default", "new"):
            with pytest.raises((StorageError, InputError), match=reason):
                Log(folder, database=database, name=name)

    theirs, empty = tmp_path / "theirs", cluster.new_database()
    Log(theirs, database=url).close()
    with pytest.raises(StorageError, match="already has a log"):
        move(folder, None, url)
    refused(folder, url, "not in PostgreSQL")
    refused(theirs, None, "are in PostgreSQL, last at postgresql://127.0.0.1")
    refused(theirs, empty, "is empty")
    Log(tmp_path / "third", database=empty).close()
    refused(theirs, empty, "another installation")
    shutil.copytree(theirs / "keys", tmp_path / "only/keys")
    refused(tmp_path / "only", None, "If it is in PostgreSQL")
    refused(tmp_path / "only", cluster.new_database(), "is empty")
    with pytest.raises(StorageError, match=r"key .* is missing"):
        Log(tmp_path / "fresh", database=url)
    with Log(tmp_path / "only", database=url) as shared:
        assert shared.append(EVENTS[0]).index == 0
    assert log.append(EVENTS[0]).index == 5


@pytest.mark.parametrize("arguments", [[], ["--cancel", "--to", "sqlite"], ["--to", "elsewhere"], ["--to", "sqlite"]])
def test_bad_requests_change_nothing(log, folder, arguments):
    run(folder, "migrate", *arguments, status=2)
    assert log.append(EVENTS[0]).index == 0
