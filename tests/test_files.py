"""Syncing on macOS, whose one call is stood in for so that the tests run anywhere."""

import errno
import fcntl
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from tallystick import StorageError, files

F_FULLFSYNC = 51


@pytest.fixture
def macos(monkeypatch):
    """Lists each sync in `calls`, by its kind and inode. With `error` set, a full sync fails."""
    system = SimpleNamespace(platform="darwin", calls=[], error=None)

    def control(descriptor, command):
        assert command == F_FULLFSYNC
        if system.error:
            raise OSError(system.error, os.strerror(system.error))
        system.calls.append(("full", os.fstat(descriptor).st_ino))

    monkeypatch.setattr(files, "sys", system)
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: system.calls.append(("plain", os.fstat(descriptor).st_ino)))
    return system


@pytest.mark.parametrize(
    ("command", "written"),
    [
        ("init", "data/keys/*.key"),
        ("witness init w", "tallystick-witness/witness.key"),
        ("json keygen --key-version 1 -o signing.key", "signing.key"),
        ("verifier --python -o verifier.py", "verifier.py"),
    ],
)
def test_a_file_and_its_folder_reach_the_drive(run, tmp_path, macos, command, written):
    run(command)
    [path] = tmp_path.glob(written)
    assert {("full", path.stat().st_ino), ("full", path.parent.stat().st_ino)} <= set(macos.calls)


def test_only_a_file_system_without_the_call_gets_a_plain_sync(tmp_path, macos):
    path, macos.error = tmp_path / "state", errno.ENOTSUP
    files.replace_private(path, b"old")
    assert macos.calls == [("plain", path.stat().st_ino), ("plain", tmp_path.stat().st_ino)]
    macos.error = errno.EIO
    with pytest.raises(StorageError, match="state: Input/output error"):
        files.replace_private(path, b"new")
    assert path.read_bytes() == b"old"


def test_no_other_module_syncs_by_itself():
    modules = Path(files.__file__).parent.rglob("*.py")
    assert [path.name for path in modules if "os.fsync" in path.read_text()] == ["files.py"]
