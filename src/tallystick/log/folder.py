"""The data folder: finding its database and keys, and opening or creating a log in it.

    log.db           the SQLite database, unless the logs are in PostgreSQL
    postgresql.txt   which PostgreSQL database has the logs, if one does
    keys/NAME.key    each log's private key and secret
    memory/NAME.*    each log's rollback guard

Neither a crash nor a concurrent process can leave a log half created. A lost database or key is an error, and never
leads to a fresh log.
"""

import os
import re
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tallystick.errors import DatabaseDamaged, InputError, StorageError, quoted
from tallystick.evidence.keys import check_origin
from tallystick.files import file_errors, sync_folder, write_private
from tallystick.log.commit.writer import start_log
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import remember_signed
from tallystick.log.state.keyring import KeyPair, Keyring, KeySource, format_keys
from tallystick.log.state.rollback_guard import RollbackGuard
from tallystick.store.protocol import Database, Transaction
from tallystick.store.sqlite import SqliteStore

LOG_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")

SQLITE_FILE = "log.db"
BINDING_FILE = "postgresql.txt"
DEFAULT_TIMEOUT = 300  # Seconds that a write waits for other writers.

_URL_OPTION = "--database, TALLYSTICK_DATABASE_URL or, in Python, `database`"


class Location(NamedTuple):
    """Where an installation keeps its logs."""

    folder: Path
    database: str | None = None  # PostgreSQL's URL, which may contain a password. None for the folder's log.db.
    private_keys: Mapping[str, str] = {}  # Log name -> key text or path, to use instead of the folder's key file.

    def __repr__(self) -> str:
        return f"<Location {self.folder}>"


class Binding(NamedTuple):
    """The PostgreSQL database that has a folder's logs, as recorded in `postgresql.txt`.

    Only `installation`, the database's id, is compared, since its address may change. `place` is for messages.
    """

    installation: str
    place: str


def connect(folder: Path, url: str | None, timeout: float) -> Database:
    """Return the database at that URL, or the folder's SQLite file for None. Nothing is created or checked yet."""
    if url is None:
        return SqliteStore(folder / SQLITE_FILE, timeout=timeout)
    try:
        from tallystick.store.postgres import PostgresStore
    except ImportError:
        raise InputError("PostgreSQL needs psycopg: install Tallystick with `pip install '.[postgres]'`") from None
    return PostgresStore(url, timeout=timeout)


def read_binding(folder: Path) -> Binding | None:
    try:
        installation, _, place = (folder / BINDING_FILE).read_text("utf-8-sig", errors="replace").partition("\n")
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Binding(installation.strip(), place.strip())


def bind(folder: Path, database: Database) -> None:
    """Record in the folder that its logs are in this database. For SQLite, that means removing the binding file."""
    installation, binding = database.installation(), read_binding(folder)
    if installation == (binding and binding.installation):
        return
    if installation is None:
        (folder / BINDING_FILE).unlink(missing_ok=True)
    else:
        # The name is random because a concurrent process may be writing the same binding.
        temporary = folder / f"{BINDING_FILE}.{os.urandom(4).hex()}"
        write_private(temporary, f"{installation}\n{database.place}\n".encode())
        temporary.replace(folder / BINDING_FILE)
    sync_folder(folder)


def check_belongs(folder: Path, url: str | None, database: Database, *, has_keys: bool) -> None:
    """Raise StorageError if the folder's logs are known to be in another database, or their SQLite file is missing."""
    file = folder / SQLITE_FILE
    binding = read_binding(folder)
    if url is None:
        if binding:
            raise StorageError(
                f"the logs of {folder} are in PostgreSQL, last at {binding.place}: name it with {_URL_OPTION}"
            )
        if not file.exists() and (has_keys or (folder / f"{SQLITE_FILE}-wal").exists()):
            raise StorageError(
                f"the database {file} is missing: restore it from a backup. If it is in PostgreSQL, "
                f"name it with {_URL_OPTION}"
            )
    elif binding is None:
        if file.exists():
            raise StorageError(
                f"the logs of {folder} are in {file}, not in PostgreSQL: move them with `tallystick migrate`, "
                f"or leave out {_URL_OPTION}"
            )
    elif has_keys and database.installation() not in (None, binding.installation):
        raise StorageError(
            f"{database.place} holds another installation's logs; those of {folder} were last at {binding.place}"
        )


def left_behind(folder: Path) -> Path | None:
    """Return the SQLite file that a migration to PostgreSQL left behind, if any. No erasure reaches that file."""
    return folder / SQLITE_FILE if read_binding(folder) and (folder / SQLITE_FILE).exists() else None


def log_names(location: Location) -> list[str]:
    """Return the names of the logs that have a key, in the folder or given from outside. The database is not read."""
    names = set(location.private_keys)
    with suppress(OSError):
        names.update(file[:-4] for file in os.listdir(location.folder / "keys") if file.endswith(".key"))  # noqa: PTH208
    return sorted(filter(LOG_NAME.fullmatch, names))


def key_source(location: Location, name: str) -> KeySource:
    return KeySource(location.folder / "keys" / f"{name}.key", location.private_keys.get(name))


def read_keyring(location: Location, name: str) -> Keyring:
    return Keyring(key_source(location, name), RollbackGuard(location.folder, name))


@contextmanager
def connected(location: Location) -> Iterator[Database]:
    """Connect to the database as a whole, without opening a log or checking anything."""
    with closing(connect(location.folder, location.database, DEFAULT_TIMEOUT)) as database:
        yield database


def open_log(
    location: Location, name: str, *, create: bool, origin: str | None = None, timeout: float = DEFAULT_TIMEOUT
) -> Handle:
    """Open the named log, first creating it if it does not exist and `create` is set. The caller closes the store."""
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


def _open(location: Location, store: Database, name: str, create: bool, origin: str | None) -> Handle:
    # A new key is written to a temporary file, which is renamed only after the log has committed. So a key file without
    # its log always means that data was lost, while a log with only the temporary file just needs the rename.
    folder, source = location.folder, key_source(location, name)
    key_file, guard = source.file, RollbackGuard(folder, name)
    temporary = key_file.with_suffix(".new")
    has_keys = key_file.exists() or bool(log_names(location))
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
        keys = Keyring(source, guard, KeyPair.generate(origin or f"tallystick-{secrets.token_hex(4)}/{name}"))
        for parent in (folder, key_file.parent):
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_private(temporary, format_keys([keys.pair]).encode())
        for parent in (key_file.parent, folder, folder.absolute().parent):
            sync_folder(parent)
        start_log(make_log(), keys)
        is_new = True

    store.open_log(name, start, may_be_empty=not has_keys)
    if temporary.exists() and not key_file.exists():
        bind(folder, store)
        with suppress(FileNotFoundError):
            temporary.rename(key_file)
            sync_folder(key_file.parent)
    keys = read_keyring(location, name)
    if origin not in (None, keys.signing.public.origin):
        raise InputError(f"the log '{name}' in {folder} exists, with the origin {keys.signing.public.origin}")
    if isinstance(store, SqliteStore):
        store.on_replaced = partial(remember_signed, keys)
    return Handle(store, keys, is_new)
