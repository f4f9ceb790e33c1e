"""Making a backup: a data folder that can be read, but signs nothing."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tallystick.errors import SEE_REPAIR, DatabaseDamaged, InputError, StorageError, TallystickError, VerificationError
from tallystick.evidence.handovers import is_signed_by
from tallystick.files import file_errors, sync_folder
from tallystick.log.folder import SQLITE_FILE, Location, check_belongs, connected, key_source, log_names
from tallystick.log.proofs.audit import audit_listing_damage, real_mark
from tallystick.log.recovery.copies import decoded_head
from tallystick.log.recovery.copy import copy_log
from tallystick.log.state.keyring import KeyPair, Keyring
from tallystick.log.state.rollback_guard import UNKNOWN, HighWaterMark, RollbackGuard
from tallystick.store.migration import MigrationState
from tallystick.store.protocol import Database, Snapshot
from tallystick.store.sqlite import SqliteStore


class BackedUp(NamedTuple):
    """A log's size in a backup, and the error that verifying it there met, if any."""

    size: int
    fault: TallystickError | None


def back_up(location: Location, destination: Path, *, with_keys: bool) -> dict[str, BackedUp]:
    """Copy each log, from one snapshot, into a new folder, verify the copies, and return the outcomes by name.

    The folder appears only once it is complete. It is kept even if it fails, since it has the intact entries.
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
            outcomes = _fill(temporary, location, with_keys)
            sync_folder(temporary)
            temporary.rename(destination)
            sync_folder(destination.absolute().parent)
        except DatabaseDamaged as error:
            raise DatabaseDamaged(f"no backup was made, so keep your earlier ones: {error}. {SEE_REPAIR}") from None
        finally:
            shutil.rmtree(temporary, ignore_errors=True)
    return outcomes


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


def _fill(folder: Path, location: Location, with_keys: bool) -> dict[str, BackedUp]:
    """Write the backup's database, its marks and perhaps its keys into the folder, and verify each log."""
    # The keys are read before the copy and after it, since a rotation meanwhile deletes one. The marks are read before
    # it, so that a write meanwhile does not look like a rollback.
    pairs = {name: _pairs(location, name, are_needed=with_keys) for name in log_names(location)}
    marks = {name: real_mark(RollbackGuard(location.folder, name)) for name in pairs}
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
        outcomes = {}
        for name in copy.logs():
            guard = RollbackGuard(folder, name)
            guard.replace(UNKNOWN)  # This mark keeps the backup from signing.
            known = pairs.get(name, []) + _pairs(location, name, are_needed=with_keys)
            with reading_log(copy, name) as view:
                pair = _signer(view, known)
                if with_keys:
                    _keep_key(folder, name, pair)
                keys = Keyring(key_source(location, name), guard, pair) if pair else None
                outcomes[name] = BackedUp(view.end(), _fault(view, keys, marks.get(name)))
    return outcomes


def _pairs(location: Location, name: str, *, are_needed: bool) -> list[KeyPair]:
    with suppress(*() if are_needed else (StorageError,)):
        return key_source(location, name).read()
    return []


def _signer(view: Snapshot, pairs: list[KeyPair]) -> KeyPair | None:
    """Return the key pair that signed the head or, if the head is too damaged to tell, the first."""
    signed = decoded_head(view.head()[0])
    return next((pair for pair in pairs if signed is None or is_signed_by(signed, pair.signing.public)), None)


def _keep_key(folder: Path, name: str, pair: KeyPair | None) -> None:
    if pair is None:
        raise StorageError(f"the key with which the log '{name}' signs is not here; install it, or use --without-keys")
    (folder / "keys").mkdir(mode=0o700, exist_ok=True)
    key_source(Location(folder), name).write([pair])


def _fault(view: Snapshot, keys: Keyring | None, mark: HighWaterMark | None) -> TallystickError | None:
    if keys is None:
        return StorageError("its key is not here")
    try:
        audit_listing_damage(view, keys, None, None, mark)
    except VerificationError as error:
        return error
    return None
