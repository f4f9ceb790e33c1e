"""Making a backup, and putting one in place. A backup is a data folder that can be read, but signs nothing."""

import os
import shutil
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from tallystick.errors import InputError, StorageError
from tallystick.log.copying import copy_log
from tallystick.log.databases import SQLITE_FILE, bind, connect
from tallystick.log.files import file_errors, sync_folder
from tallystick.log.folder import Location, key_source, log_names, open_log
from tallystick.log.key_files import KeyPair
from tallystick.log.memory import UNKNOWN, Memory
from tallystick.store.custody import Custody
from tallystick.store.protocol import Database, Snapshot

_TIMEOUT = 300


def back_up(location: Location, destination: Path, *, with_keys: bool) -> dict[str, int]:
    """Copy each log from one snapshot into a new folder, which appears only once it is whole. Return their sizes."""
    if destination.exists():
        raise InputError(f"{destination} exists; a backup needs a new folder")
    if destination.resolve().is_relative_to(location.folder.resolve()):
        raise InputError(f"{destination} is inside the data folder, where no copy may outlive an erasure")
    with file_errors(destination):
        draft = Path(tempfile.mkdtemp(dir=destination.absolute().parent, prefix=".tallystick-"))
        try:
            sizes = {
                name: _back_up_log(location, name, draft, with_keys) for name in log_names(location) or ["default"]
            }
            sync_folder(draft)
            draft.rename(destination)
            sync_folder(destination.absolute().parent)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return sizes


def put_in_place(backup: Path, location: Location) -> list[str]:
    """Copy a backup's logs into a database that lacks them, and return their names. They must then be recovered."""
    if not (backup / SQLITE_FILE).is_file():
        raise InputError(f"{backup} is not a backup: it has no {SQLITE_FILE}")
    if backup.resolve() == location.folder.resolve():
        raise InputError(f"{backup} is the data folder itself; restore a backup into another, with --data")
    with (
        file_errors(location.folder),
        closing(connect(backup, None, _TIMEOUT)) as source,
        closing(connect(location.folder, location.database, _TIMEOUT)) as target,
    ):
        names = list(source.logs())
        wanted = [name for name in names if not _is_in_place(source, target, name)]
        if location.database is None and not (location.folder / SQLITE_FILE).exists():
            for leftover in location.folder.glob(f"{SQLITE_FILE}-*"):
                raise StorageError(f"{leftover} belongs to the old database; move it aside too")
        location.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in wanted:
            _take_keys(Location(backup), location, name)
            source.take_up(name, Custody())
            with source.reading() as view:
                _receive(target, name, view)
        bind(location.folder, target)
    return names


def replace_lost_key(location: Location, name: str, origin: str) -> None:
    """Give a log whose key is gone the key of a new origin. It signs nothing until recovered."""
    source = key_source(location, name)
    if source.given is None and not source.file.exists():
        with closing(connect(location.folder, location.database, _TIMEOUT)) as database, file_errors(source.file):
            if name in database.logs():
                source.file.parent.mkdir(mode=0o700, exist_ok=True)
                source.write([KeyPair.generate(origin)])


def _back_up_log(location: Location, name: str, folder: Path, with_keys: bool) -> int:
    store, keys, _ = open_log(location, name, create=False, origin=None, timeout=_TIMEOUT)
    with closing(store), closing(connect(folder, None, _TIMEOUT)) as target, store.reading() as view:
        keys.follow(view)
        _receive(target, name, view)
        size = view.end()
    Memory(folder, name).replace(UNKNOWN)
    if with_keys:
        (folder / "keys").mkdir(mode=0o700, exist_ok=True)
        key_source(Location(folder), name).write([keys.pair])
    return size


def _receive(target: Database, name: str, view: Snapshot) -> None:
    target.prepare()
    target.receive(name, Custody("arriving", os.urandom(8).hex()))
    with target.writing() as transaction:
        copy_log(view, transaction)
    target.hand_over(Custody())


def _is_in_place(source: Database, target: Database, name: str) -> bool:
    """Whether an earlier attempt has copied this log. No other history is ever overwritten."""
    if target.logs().get(name, Custody("arriving")).state in ("arriving", "moved"):
        return False
    heads = []
    for database in (source, target):
        with suppress(StorageError):
            database.take_up(name, Custody())
            with database.reading() as view:
                heads.append(view.head())
    if len(heads) < 2 or heads[0] != heads[1]:
        raise InputError(
            f"{target.place} already has a log '{name}', and nothing is overwritten. Move that database aside or, "
            "to go on with a restore that has begun, leave out the backup"
        )
    return True


def _take_keys(backup: Location, location: Location, name: str) -> None:
    memory, source, kept = Memory(location.folder, name), key_source(location, name), key_source(backup, name)
    if memory.recall() is None:
        memory.replace(UNKNOWN)
    if name not in log_names(location) and kept.file.exists():
        source.file.parent.mkdir(mode=0o700, exist_ok=True)
        source.write(kept.read())
