"""Which database a data folder's keys belong to. Used with any other, they could sign a second history."""

import os
from pathlib import Path
from typing import NamedTuple

from tallystick.errors import InputError, StorageError
from tallystick.files import sync_folder, write_private
from tallystick.store.protocol import Database
from tallystick.store.sqlite import SqliteStore

SQLITE_FILE = "log.db"
BINDING_FILE = "postgresql.txt"
DEFAULT_TIMEOUT = 300  # Seconds that a write waits for other writers.

_URL_OPTION = "--database, TALLYSTICK_DATABASE_URL or, in Python, `database`"


class Binding(NamedTuple):
    """The PostgreSQL database that holds a folder's logs. Only its id counts, since its address may change."""

    installation: str
    place: str


def connect(folder: Path, url: str | None, timeout: float) -> Database:
    """The database at that URL, or the folder's own. Nothing is made or checked yet."""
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
    """Note that the folder's logs are now in that database."""
    installation, binding = database.installation(), read_binding(folder)
    if installation == (binding and binding.installation):
        return
    if installation is None:
        (folder / BINDING_FILE).unlink(missing_ok=True)
    else:
        draft = folder / f"{BINDING_FILE}.{os.urandom(4).hex()}"  # Rivals may be writing the same.
        write_private(draft, f"{installation}\n{database.place}\n".encode())
        draft.replace(folder / BINDING_FILE)
    sync_folder(folder)


def check_belongs(folder: Path, url: str | None, database: Database, *, has_keys: bool) -> None:
    """Raise if the folder's logs are known to be somewhere else."""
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
    """The SQLite file that a move to PostgreSQL has left, which no erasure reaches."""
    return folder / SQLITE_FILE if read_binding(folder) and (folder / SQLITE_FILE).exists() else None
