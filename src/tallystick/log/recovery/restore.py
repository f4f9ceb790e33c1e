"""The first step of a restore: putting a backup's logs and keys in place. `recover` then makes them writable."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tallystick.errors import InputError, StorageError, TallystickError
from tallystick.files import file_errors
from tallystick.log.folder import (
    BINDING_FILE,
    SQLITE_FILE,
    Location,
    bind,
    connected,
    key_source,
    log_names,
    read_binding,
)
from tallystick.log.recovery.backup import reading_log, receive_log
from tallystick.log.recovery.recover import check_same_origin
from tallystick.log.state.head import read_signed_head
from tallystick.log.state.keyring import KeyPair
from tallystick.log.state.rollback_guard import UNKNOWN, RollbackGuard
from tallystick.store.migration import MigrationState
from tallystick.store.protocol import Database
from tallystick.store.sqlite.salvage import StoredFile


def logs_in(backup: Path) -> list[str]:
    if not (backup / SQLITE_FILE).is_file():
        raise InputError(f"{backup} is not a backup: it has no {SQLITE_FILE}")
    return StoredFile(backup / SQLITE_FILE).logs()


def put_in_place(backup: Path, location: Location) -> None:
    """Copy a backup's logs, and any keys that the folder lacks, into place. Each log must then go through `recover`."""
    if backup.resolve() == location.folder.resolve():
        raise InputError(f"{backup} is the data folder itself; restore a backup into another, with --data")
    source = StoredFile(backup / SQLITE_FILE)
    with file_errors(location.folder), connected(location) as target:
        _check_is_the_only_database(location)
        names = source.logs()
        for name in target.logs().keys() - names:
            raise InputError(f"{target.place} holds another log, '{name}': restore into an empty database")
        wanted = [name for name in names if not _is_in_place(source, target, name)]
        for name in set(names).intersection(log_names(location)):
            with source.reading(name) as view:
                signed = read_signed_head(view)
            check_same_origin(key_source(location, name).read(), isinstance(signed, dict) and signed.get("origin"))
        location.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in names:
            _take_keys(Location(backup), location, name)
        for name in wanted:
            with source.reading(name) as view:
                receive_log(target, name, view)
        bind(location.folder, target)


@contextmanager
def standing_in_for_a_lost_key(location: Location, name: str, origin: str) -> Iterator[None]:
    """Install a throwaway key if the log's key is gone, so that the log can be opened to take a new origin.

    The key is in no key history, so it can sign nothing. It is removed on exit, unless the key file has changed.
    """
    source, stand_in = key_source(location, name), KeyPair.generate(origin)
    is_lost = source.given is None and not source.file.exists()
    if is_lost:
        with connected(location) as database, file_errors(source.file):
            if name in database.logs():
                source.file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                source.write([stand_in])
    try:
        yield
    finally:
        with suppress(TallystickError, OSError):
            if is_lost and [pair.signing.public for pair in source.read()] == [stand_in.signing.public]:
                source.file.unlink()


def _check_is_the_only_database(location: Location) -> None:
    """Raise if the folder's logs are in the other kind of database, or if files of an old SQLite database remain.

    Otherwise a forgotten option would start a second copy of the log, beside one that may still be in use.
    """
    file, binding = location.folder / SQLITE_FILE, read_binding(location.folder)
    if location.database is not None:
        if file.exists() and not binding:
            raise InputError(f"the logs are in {file}: move that aside first, or leave out the PostgreSQL database")
    elif binding:
        raise InputError(
            f"the logs were in PostgreSQL, last at {binding.place}. Name an empty database with --database or, to "
            f"restore into SQLite, delete {location.folder / BINDING_FILE}"
        )
    elif not file.exists():
        for leftover in location.folder.glob(f"{SQLITE_FILE}-*"):
            raise StorageError(f"{leftover} belongs to the old database; move it aside too")


def _is_in_place(source: StoredFile, target: Database, name: str) -> bool:
    """Return whether an earlier attempt has copied this log. Raise if the target has any other history of it."""
    if target.logs().get(name, MigrationState("arriving")).phase in ("arriving", "moved"):
        return False
    with source.reading(name) as kept, reading_log(target, name) as view:
        is_same = kept.head() == view.head()
    if not is_same or target.logs()[name].phase != "active":
        raise InputError(
            f"{target.place} already has a log '{name}', and nothing is overwritten. If it is damaged, mend it with "
            "`tallystick repair --from` this backup, which keeps its later entries. Otherwise move that database aside "
            "or, to go on with a restore that has begun, leave out the backup"
        )
    return True


def _take_keys(backup: Location, location: Location, name: str) -> None:
    """Copy the backup's key if the folder has none. If the folder has no high-water mark, set it to `UNKNOWN`."""
    guard, source, kept = RollbackGuard(location.folder, name), key_source(location, name), key_source(backup, name)
    if guard.read_mark() is None:
        guard.replace(UNKNOWN)
    if name not in log_names(location) and kept.file.exists():
        source.file.parent.mkdir(mode=0o700, exist_ok=True)
        source.write(kept.read())
