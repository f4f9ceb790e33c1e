import os
import shutil
import stat

import pytest

from tallystick import InputError, Log, StorageError
from tallystick.log.api import handle_of
from tests.helpers.support import folder_bytes, python, sql

pytestmark = pytest.mark.sqlite_only


@pytest.fixture
def closed(log, folder, receipts):
    log.close()
    return folder


def test_everything_is_private_whatever_the_umask(folder):
    umask = os.umask(0)
    try:
        with Log(folder) as log:
            log.append({"action": "a"})
            modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.rglob("*"))}
    finally:
        os.umask(umask)
    files = dict.fromkeys(["log.db", "log.db-wal", "log.db-shm", "default.key"], 0o600)
    assert modes == {
        "data": 0o700,
        "keys": 0o700,
        "memory": 0o700,
        "default.head": 0o600,
        "default.settings": 0o600,
        **files,
    }


def test_the_database_contains_no_secret(log, closed):
    database = (closed / "log.db").read_bytes()
    for secret in (handle_of(log).keys.pair.secret, handle_of(log).keys.signing.signing_key.seed):
        assert secret not in database
        assert secret.hex().encode() not in database
    assert handle_of(log).keys.signing.secret_line()[-40:].encode() not in database


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "log.db").unlink(), "database .* is missing"),
        (lambda folder: (folder / "log.db").write_bytes(b""), "is empty"),
        (lambda folder: (folder / "log.db").write_bytes(b"junk" * 999), "damaged"),
        (lambda folder: sql(folder, "DELETE FROM logs"), "has lost the log"),
        (lambda folder: shutil.rmtree(folder / "keys"), "key .* is missing"),
        (lambda folder: (folder / "keys/default.key").write_text("PRIVATE+KEY+hunter2"), "key file .* is damaged"),
    ],
)
def test_a_loss_is_an_error_and_never_a_fresh_log(closed, damage, message):
    damage(closed)
    before = folder_bytes(closed)
    with pytest.raises(StorageError, match=message) as caught:
        Log(closed)
    assert "hunter2" not in str(caught.value)
    assert folder_bytes(closed) == before


def test_nothing_is_made_unless_asked(folder):
    with pytest.raises(StorageError, match="no log in"):
        Log(folder, create=False)
    assert not folder.exists()


def test_named_logs_are_apart(log, folder, receipts):
    with pytest.raises(StorageError, match="no log 'other'"):
        Log(folder, name="other", create=False)
    with Log(folder, name="other") as other:
        other.append({"action": "elsewhere", "group.id": "acme"})
        assert (other.count("user"), other.verify().entries, log.verify().entries) == (0, 1, 5)
        assert other.public_key != log.public_key


@pytest.mark.parametrize(
    "options", [{"name": "../x"}, {"name": ""}, {"origin": "a b"}, {"origin": "example.com/other"}]
)
def test_bad_names_and_origins(closed, options):
    with pytest.raises(InputError):
        Log(closed, **options)


def test_an_empty_setting_makes_no_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="path is empty"):
        Log("")
    with pytest.raises(InputError, match="the private key is empty"):
        Log("data", private_key="")
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match="cannot use"):
        Log(tmp_path / "file")


def test_a_crash_on_either_side_of_the_first_commit_is_made_good(closed, tmp_path):
    (closed / "keys/default.key").rename(closed / "keys/default.new")
    with Log(closed) as log:
        assert log.verify().entries == 5
    shutil.copytree(closed / "keys", tmp_path / "early/keys")
    (tmp_path / "early/keys/default.key").rename(tmp_path / "early/keys/default.new")
    (tmp_path / "early/log.db").touch()
    with Log(tmp_path / "early") as log:
        assert log.verify().entries == 0


def test_concurrent_processes_make_one_log(folder):
    children = [python("log.append({'action': 'a'}); print(log.public_key)", folder) for _ in range(6)]
    keys = {child.communicate()[0].strip() for child in children}
    with Log(folder) as log:
        assert (keys, log.verify().entries) == ({log.public_key}, 6)
