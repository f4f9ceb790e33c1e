"""The data folder: opening a log in it, and making one so that no crash or rival leaves half of it."""

import re
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tallystick.errors import DatabaseDamaged, InputError, StorageError, quoted
from tallystick.evidence.keys import check_origin
from tallystick.files import file_errors, sync_folder, write_private
from tallystick.log.commit.writer import start_log
from tallystick.log.databases import DEFAULT_TIMEOUT, SQLITE_FILE, bind, check_belongs, connect
from tallystick.log.state.key_files import KeyPair, KeySource, format_keys
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.rollback_guard import Memory
from tallystick.store.protocol import Database, Store, Transaction

LOG_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")


class Location(NamedTuple):
    """Where an installation keeps its logs."""

    folder: Path
    database: str | None = None  # PostgreSQL's URL, which may hold a password. None for the folder's log.db.
    private_keys: Mapping[str, str] = {}  # Log -> its keys' text or file, in place of the folder's.

    def __repr__(self) -> str:
        return f"<Location {self.folder}>"


class OpenLog(NamedTuple):
    store: Store
    keys: Keyring
    is_new: bool


def log_names(location: Location) -> list[str]:
    names = {*(path.stem for path in (location.folder / "keys").glob("*.key")), *location.private_keys}
    return sorted(filter(LOG_NAME.fullmatch, names))


def key_source(location: Location, name: str) -> KeySource:
    return KeySource(location.folder / "keys" / f"{name}.key", location.private_keys.get(name))


def read_keyring(location: Location, name: str) -> Keyring:
    return Keyring(key_source(location, name), Memory(location.folder, name))


@contextmanager
def connected(location: Location) -> Iterator[Database]:
    """The database as a whole, with no log open and nothing checked."""
    with closing(connect(location.folder, location.database, DEFAULT_TIMEOUT)) as database:
        yield database


def open_log(
    location: Location, name: str, *, create: bool, origin: str | None = None, timeout: float = DEFAULT_TIMEOUT
) -> OpenLog:
    folder = location.folder
    if not LOG_NAME.fullmatch(name):
        raise InputError(f"the log name {quoted(name)} must be 1 to 64 lower-case letters, digits, - and _")
    if origin is not None:
        check_origin(origin)
    with file_errors(folder), ExitStack() as unless_opened:
        store = unless_opened.enter_context(closing(connect(folder, location.database, timeout)))
        opened = _open(location, store, name, create, origin)
        unless_opened.pop_all()
    return opened


def _open(location: Location, store: Database, name: str, create: bool, origin: str | None) -> OpenLog:
    # A key gets its name only after its log has committed. So a key without its log always means
    # loss, while a log whose key is still a draft only needs the last step of its making.
    folder, source = location.folder, key_source(location, name)
    key_file, memory = source.file, Memory(folder, name)
    draft = key_file.with_suffix(".new")
    has_keys = bool(log_names(location))
    check_belongs(folder, location.database, store, has_keys=has_keys)
    if not (has_keys or ((folder / SQLITE_FILE).exists() if location.database is None else store.installation())):
        if not create:
            raise StorageError(f"there is no log in {folder}: name the right data folder, or run `tallystick init`")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    is_new = False

    def start(make_log: Callable[[], Transaction]) -> None:
        nonlocal is_new
        if key_file.exists() or source.given:
            raise DatabaseDamaged(
                f"{store.place} has lost the log '{name}', whose key is {key_file}: restore it from a backup"
            )
        if not create:
            raise StorageError(f"there is no log '{name}' in {folder}: run `tallystick init --log {name}`")
        keys = Keyring(source, memory, KeyPair.generate(origin or f"tallystick-{secrets.token_hex(4)}/{name}"))
        for parent in (folder, key_file.parent):
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_private(draft, format_keys([keys.pair]).encode())
        for parent in (key_file.parent, folder, folder.absolute().parent):
            sync_folder(parent)
        start_log(make_log(), keys)
        is_new = True

    store.open_log(name, start, may_be_empty=not has_keys)
    if draft.exists() and not key_file.exists():
        bind(folder, store)
        with suppress(FileNotFoundError):
            draft.rename(key_file)
            sync_folder(key_file.parent)
    keys = read_keyring(location, name)
    if origin not in (None, keys.signing.public.origin):
        raise InputError(f"the log '{name}' in {folder} exists, with the origin {keys.signing.public.origin}")
    return OpenLog(store, keys, is_new)
