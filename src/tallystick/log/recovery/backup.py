"""Making a backup: a data folder that can be read, but signs nothing."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tallystick.errors import InputError, StorageError
from tallystick.evidence.handovers import is_signed_by
from tallystick.files import file_errors, sync_folder
from tallystick.log.folder import SQLITE_FILE, Location, check_belongs, connected, key_source, log_names
from tallystick.log.recovery.copy import copy_log
from tallystick.log.state.head import read_signed_head
from tallystick.log.state.keyring import KeyPair
from tallystick.log.state.rollback_guard import UNKNOWN, RollbackGuard
from tallystick.store.migration import MigrationState
from tallystick.store.protocol import Database, Snapshot
from tallystick.store.sqlite import SqliteStore


def back_up(location: Location, destination: Path, *, with_keys: bool) -> dict[str, int]:
    """Copy each log, from one snapshot, into a new folder, and return the logs' sizes by name.

    The folder appears only once it is complete.
    """
    if destination.exists():
        raise InputError(f"{destination} exists; a backup needs a new folder")
    if destination.resolve().is_relative_to(location.folder.resolve()):
        raise InputError(f"{destination} is inside the data folder, where no copy may outlive an erasure")
    if not destination.absolute().parent.is_dir():
        raise InputError(f"there is no folder {destination.parent} to make the backup in")
    with file_errors(destination):
        temporary = Path(tempfile.mkdtemp(dir=destination.absolute().parent, prefix=".tallystick-"))
        try:
            sizes = _fill(temporary, location, with_keys)
            sync_folder(temporary)
            temporary.rename(destination)
            sync_folder(destination.absolute().parent)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)
    return sizes


@contextmanager
def reading_log(database: Database, name: str) -> Iterator[Snapshot]:
    """Yield a snapshot of a log that must exist. This needs no key."""

    def refuse(_: object) -> None:
        raise StorageError(f"{database.place} has lost the log '{name}': restore it, or move its key away")

    database.open_log(name, refuse, may_be_empty=False)
    with database.reading() as view:
        yield view


def receive_log(target: Database, name: str, view: Snapshot) -> None:
    """Copy the snapshot into the target as the log `name`, which becomes active only once the copy is complete."""
    target.create_schema()
    target.receive(name, MigrationState("arriving", os.urandom(8).hex()))
    with target.writing() as transaction:
        copy_log(view, transaction)
    target.set_migration_state(MigrationState())


def _fill(folder: Path, location: Location, with_keys: bool) -> dict[str, int]:
    """Write the backup's database, its marks and perhaps its keys into the folder, and return the logs' sizes."""
    # The keys are read before the copy and after it, since a rotation meanwhile deletes one.
    pairs = {name: key_source(location, name).read() for name in log_names(location) if with_keys}
    with connected(location) as source, connected(Location(folder)) as copy:
        check_belongs(location.folder, location.database, source, has_keys=bool(log_names(location)))
        names = sorted({*source.logs(), *log_names(location)})
        if not names:
            raise StorageError(f"there is no log in {location.folder}: name the data folder with --data")
        for name in names:
            with reading_log(source, name) as view:  # This also refuses a log that is missing or has moved.
                if not isinstance(source, SqliteStore):
                    receive_log(copy, name, view)
        if isinstance(source, SqliteStore):
            source.copy_to(folder / SQLITE_FILE)
        sizes = {}
        for name in copy.logs():
            RollbackGuard(folder, name).replace(UNKNOWN)  # This mark keeps the backup from signing.
            with reading_log(copy, name) as view:
                sizes[name] = view.end()
                if with_keys:
                    _keep_key(folder, name, view, pairs.get(name, []) + key_source(location, name).read())
    return sizes


def _keep_key(folder: Path, name: str, view: Snapshot, pairs: list[KeyPair]) -> None:
    """Write into the backup the one key pair that signed its head."""
    signed = read_signed_head(view)
    pair = next((pair for pair in pairs if is_signed_by(signed, pair.signing.public)), None)
    if pair is None:
        raise StorageError(f"the key with which the log '{name}' signs is not here; install it, or use --without-keys")
    (folder / "keys").mkdir(mode=0o700, exist_ok=True)
    key_source(Location(folder), name).write([pair])
