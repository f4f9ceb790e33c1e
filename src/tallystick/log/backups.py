"""Making a backup, and putting one in place. A backup is a data folder that can be read, but signs nothing."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from tallystick.errors import InputError, StorageError, TallystickError
from tallystick.evidence.handovers import is_signed_by
from tallystick.log.copying import copy_log
from tallystick.log.databases import SQLITE_FILE, bind, check_belongs, connect, read_binding
from tallystick.log.files import file_errors, sync_folder
from tallystick.log.folder import Location, key_source, log_names
from tallystick.log.head import read_signed_head
from tallystick.log.key_files import KeyPair
from tallystick.log.memory import UNKNOWN, Memory
from tallystick.log.recovery import check_same_origin
from tallystick.store.custody import Custody
from tallystick.store.protocol import Database, Snapshot
from tallystick.store.sqlite import SqliteStore

_TIMEOUT = 300


def back_up(location: Location, destination: Path, *, with_keys: bool) -> dict[str, int]:
    """Copy each log from one snapshot into a new folder, which appears only once it is whole. Return their sizes."""
    if destination.exists():
        raise InputError(f"{destination} exists; a backup needs a new folder")
    if destination.resolve().is_relative_to(location.folder.resolve()):
        raise InputError(f"{destination} is inside the data folder, where no copy may outlive an erasure")
    if not destination.absolute().parent.is_dir():
        raise InputError(f"there is no folder {destination.parent} to make the backup in")
    with file_errors(destination):
        draft = Path(tempfile.mkdtemp(dir=destination.absolute().parent, prefix=".tallystick-"))
        try:
            sizes = _fill(draft, location, with_keys)
            sync_folder(draft)
            draft.rename(destination)
            sync_folder(destination.absolute().parent)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return sizes


def logs_in(backup: Path) -> list[str]:
    if not (backup / SQLITE_FILE).is_file():
        raise InputError(f"{backup} is not a backup: it has no {SQLITE_FILE}")
    with _connected(Location(backup)) as database:
        return list(database.logs())


def put_in_place(backup: Path, location: Location) -> None:
    """Copy a backup's logs into a database that lacks them. They must then be recovered."""
    if backup.resolve() == location.folder.resolve():
        raise InputError(f"{backup} is the data folder itself; restore a backup into another, with --data")
    with file_errors(location.folder), _connected(Location(backup)) as source, _connected(location) as target:
        _check_is_the_only_database(location)
        names = list(source.logs())
        for name in target.logs().keys() - names:
            raise InputError(f"{target.place} holds another log, '{name}': restore into an empty database")
        wanted = [name for name in names if not _is_in_place(source, target, name)]
        for name in set(names).intersection(log_names(location)):
            with _reading(source, name) as view:
                signed = read_signed_head(view)
            check_same_origin(key_source(location, name).read(), isinstance(signed, dict) and signed.get("origin"))
        location.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in names:
            _take_keys(Location(backup), location, name)
        for name in wanted:
            with _reading(source, name) as view:
                _receive(target, name, view)
        bind(location.folder, target)


@contextmanager
def standing_in_for_a_lost_key(location: Location, name: str, origin: str) -> Iterator[None]:
    """Let a log whose key is gone be opened, to take a new origin. No history knows this key, so it signs nothing."""
    source, stand_in = key_source(location, name), KeyPair.generate(origin)
    is_lost = source.given is None and not source.file.exists()
    if is_lost:
        with _connected(location) as database, file_errors(source.file):
            if name in database.logs():
                source.file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                source.write([stand_in])
    try:
        yield
    finally:
        with suppress(TallystickError, OSError):
            if is_lost and [pair.signing.public for pair in source.read()] == [stand_in.signing.public]:
                source.file.unlink()


def _connected(location: Location) -> closing[Database]:
    return closing(connect(location.folder, location.database, _TIMEOUT))


@contextmanager
def _reading(database: Database, name: str) -> Iterator[Snapshot]:
    def refuse(_: object) -> None:
        raise StorageError(f"{database.place} has lost the log '{name}': restore it, or move its key away")

    database.open_log(name, refuse, may_be_empty=False)
    with database.reading() as view:
        yield view


def _fill(folder: Path, location: Location, with_keys: bool) -> dict[str, int]:
    # The keys are read before the copy and after it, since a rotation meanwhile deletes one.
    pairs = {name: key_source(location, name).read() for name in log_names(location) if with_keys}
    with _connected(location) as source, _connected(Location(folder)) as copy:
        check_belongs(location.folder, location.database, source, has_keys=bool(log_names(location)))
        names = sorted({*source.logs(), *log_names(location)})
        if not names:
            raise StorageError(f"there is no log in {location.folder}: name the data folder with --data")
        for name in names:
            with _reading(source, name) as view:  # Also refuses a log that is not, or no longer, there.
                if not isinstance(source, SqliteStore):
                    _receive(copy, name, view)
        if isinstance(source, SqliteStore):
            source.copy_to(folder / SQLITE_FILE)
        sizes = {}
        for name in copy.logs():
            Memory(folder, name).replace(UNKNOWN)
            with _reading(copy, name) as view:
                sizes[name] = view.end()
                if with_keys:
                    _keep_key(folder, name, view, pairs.get(name, []) + key_source(location, name).read())
    return sizes


def _keep_key(folder: Path, name: str, view: Snapshot, pairs: list[KeyPair]) -> None:
    signed = read_signed_head(view)
    pair = next((pair for pair in pairs if is_signed_by(signed, pair.signing.public)), None)
    if pair is None:
        raise StorageError(f"the key with which the log '{name}' signs is not here; install it, or use --without-keys")
    (folder / "keys").mkdir(mode=0o700, exist_ok=True)
    key_source(Location(folder), name).write([pair])


def _check_is_the_only_database(location: Location) -> None:
    """Otherwise a forgotten option would bring a second copy to life, beside one that may still be in use."""
    file, binding = location.folder / SQLITE_FILE, read_binding(location.folder)
    if location.database is not None:
        if file.exists() and not binding:
            raise InputError(f"the logs are in {file}: move that aside first, or leave out the PostgreSQL database")
    elif binding:
        raise InputError(
            f"the logs were in PostgreSQL, last at {binding.place}. Name an empty database with --database or, to "
            f"restore into SQLite, delete {location.folder / 'postgresql.txt'}"
        )
    elif not file.exists():
        for leftover in location.folder.glob(f"{SQLITE_FILE}-*"):
            raise StorageError(f"{leftover} belongs to the old database; move it aside too")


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
        with _reading(database, name) as view:
            heads.append(view.head())
    if heads[0] != heads[1] or target.logs()[name].state != "active":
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
