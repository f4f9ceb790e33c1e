"""The application's database. Statements take no parameters, since each driver has its own way to pass those."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from tallystick.errors import InputError, StorageError

_BUSY_SECONDS = 30


class Source(NamedTuple):
    """A connection. Outside of `transaction`, each statement commits by itself."""

    vendor: str  # "postgresql", "sqlite" or another, for which there are no triggers.
    run: Callable[[str], list[tuple[Any, ...]]]
    transaction: Callable[[], AbstractContextManager[object]]

    def literal(self, text: str) -> str:
        """Return the text as an SQL string, whatever the session's settings."""
        quoted = text.replace("'", "''")
        return "E'" + quoted.replace("\\", "\\\\") + "'" if self.vendor == "postgresql" else f"'{quoted}'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def connected(url: str) -> AbstractContextManager[Source]:
    """Connect to postgresql://... or sqlite:///PATH. The connection's failures are raised as StorageError."""
    if url.startswith("sqlite:///"):
        return _sqlite(Path(url.removeprefix("sqlite:///")))
    if url.startswith(("postgresql://", "postgres://")):
        return _postgresql(url)
    raise InputError("the source must be postgresql://USER:PASSWORD@HOST:PORT/NAME or sqlite:///PATH")


@contextmanager
def _sqlite(path: Path) -> Iterator[Source]:
    if not path.is_file():
        raise StorageError(f"there is no file {path}; a path from the root takes four slashes, as in sqlite:////srv/db")

    @contextmanager
    def transaction() -> Iterator[None]:
        db.execute("BEGIN IMMEDIATE")
        with db:
            yield

    # The application may share this process, and two copies of the SQLite library would undo each other's file locks.
    # So this uses the one that Python's frameworks use, and not the store's.
    try:
        with closing(sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None)) as db:
            db.execute("PRAGMA secure_delete = ON")
            yield Source("sqlite", lambda sql: db.execute(sql).fetchall(), transaction)
    except sqlite3.Error as error:
        raise StorageError(f"cannot use {path}: {error}") from None


@contextmanager
def _postgresql(url: str) -> Iterator[Source]:
    try:
        import psycopg

        from tallystick.store.postgres.address import Address
    except ImportError:
        raise InputError("PostgreSQL needs psycopg: install Tallystick with `pip install '.[postgres]'`") from None

    def run(sql: str) -> list[tuple[Any, ...]]:
        cursor = db.execute(sql.encode())
        return cursor.fetchall() if cursor.description else []

    address = Address.parse(url)
    try:
        with psycopg.connect(address.conninfo, autocommit=True, prepare_threshold=None) as db:
            yield Source("postgresql", run, db.transaction)
    except psycopg.Error as error:
        raise StorageError(f"cannot use {address.shown}: {str(error).partition(chr(10))[0]}") from None
