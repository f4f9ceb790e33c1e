"""The data folder: opening a log in it, and making one so that no crash or rival leaves half of it."""

import re
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tallystick.errors import DatabaseDamaged, InputError, StorageError, quoted
from tallystick.evidence.keys import check_origin
from tallystick.log.files import sync_folder, write_private
from tallystick.log.key_files import KeyPair, KeySource, format_keys
from tallystick.log.keyring import Keyring
from tallystick.log.memory import Memory
from tallystick.log.writer import start_log
from tallystick.store.protocol import Store, Transaction
from tallystick.store.sqlite import SqliteStore

LOG_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")


class Location(NamedTuple):
    """Where an installation keeps its logs."""

    folder: Path
    private_keys: Mapping[str, str] = {}  # Log -> its keys' text or file, in place of the folder's.

    def __repr__(self) -> str:
        return f"<Location {self.folder}>"


class Opened(NamedTuple):
    store: Store
    keys: Keyring
    is_new: bool


def log_names(location: Location) -> list[str]:
    names = {*(path.stem for path in (location.folder / "keys").glob("*.key")), *location.private_keys}
    return sorted(filter(LOG_NAME.fullmatch, names))


def key_source(location: Location, name: str) -> KeySource:
    return KeySource(location.folder / "keys" / f"{name}.key", location.private_keys.get(name))


def open_log(location: Location, name: str, *, create: bool, origin: str | None, timeout: float) -> Opened:
    folder = location.folder
    if not LOG_NAME.fullmatch(name):
        raise InputError(f"the log name {quoted(name)} must be 1 to 64 lower-case letters, digits, - and _")
    if origin is not None:
        check_origin(origin)
    try:
        return _open(location, name, create, origin, timeout)
    except OSError as error:
        raise StorageError(f"cannot use {error.filename or folder}: {error.strerror}") from None


def _open(location: Location, name: str, create: bool, origin: str | None, timeout: float) -> Opened:
    # A key gets its name only after its log has committed. So a key without its log always means
    # loss, while a log whose key is still a draft only needs the last step of its making.
    folder, source = location.folder, key_source(location, name)
    database, key_file, memory = folder / "log.db", source.file, Memory(folder, name)
    draft = key_file.with_suffix(".new")
    has_keys, has_wal = bool(log_names(location)), (folder / "log.db-wal").exists()
    if not database.exists():
        if has_keys or has_wal:
            raise StorageError(f"the database {database} is missing: restore it from a backup")
        if not create:
            raise StorageError(f"there is no log in {folder}: run `tallystick init`, or name the folder with --data")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    is_new = False

    def start(make_log: Callable[[], Transaction]) -> None:
        nonlocal is_new
        if key_file.exists() or source.given:
            raise DatabaseDamaged(
                f"{database} has lost the log '{name}', whose key is {key_file}: restore it from a backup"
            )
        if not create:
            raise StorageError(f"there is no log '{name}' in {folder}: run `tallystick init --log {name}`")
        keys = Keyring(source, memory, KeyPair.generate(origin or f"tallystick-{secrets.token_hex(4)}/{name}"))
        key_file.parent.mkdir(mode=0o700, exist_ok=True)
        write_private(draft, format_keys([keys.pair]).encode())
        for parent in (key_file.parent, folder, folder.absolute().parent):
            sync_folder(parent)
        start_log(make_log(), keys)
        is_new = True

    store = SqliteStore(database, timeout=timeout)
    try:
        store.open_log(name, start, may_be_empty=not has_keys)
        if not key_file.exists():
            with suppress(FileNotFoundError):
                draft.rename(key_file)
                sync_folder(key_file.parent)
        keys = Keyring(source, memory)
        if origin not in (None, keys.signing.public.origin):
            raise InputError(f"the log '{name}' in {folder} exists, with the origin {keys.signing.public.origin}")
    except BaseException:
        store.close()
        raise
    return Opened(store, keys, is_new)
