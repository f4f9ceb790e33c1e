"""Transactions on the SQLite file, and the purge that completes an erasure."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

import apsw

from tallystick.errors import DatabaseDamaged, StorageError
from tallystick.store.protocol import Snapshot, Transaction
from tallystick.store.sqlite import schema
from tallystick.store.sqlite.connections import Busy, Connections, patience
from tallystick.store.sqlite.tables import SqliteSnapshot, SqliteTransaction


class SqliteStore:
    """Safe to share between threads. Other processes open their own."""

    def __init__(self, path: Path, *, timeout: float) -> None:
        self._connections = Connections(path)
        self._timeout = timeout
        self._log = 0
        # Threads queue here, which spares them polling for SQLite's lock.
        self._write_lock = threading.RLock()
        self._writing = False

    def open_log(self, name: str, start: Callable[[Callable[[], Transaction]], None], *, may_be_empty: bool) -> None:
        """Make this the store of that log. If there is none, `start` has it made and fills it, or raises."""
        with self._connections.borrow(self._timeout, create=may_be_empty) as db:
            version = schema.read_version(db)
            if version == 0:
                if not may_be_empty:
                    raise DatabaseDamaged(f"the database {db.filename} is empty: restore it from a backup")
                self._connections.path.chmod(0o600)  # SQLite gives the WAL the same mode.
            self._use_wal(db)
            if version == len(schema.MIGRATIONS) and self._find_log(db, name):
                return

        def make() -> Transaction:
            self._log = schema.create_log(db, name)
            return SqliteTransaction(db, self._log)

        with self._transaction(self._timeout) as db:
            if not self._find_log(db, name):
                start(make)

    @contextmanager
    def reading(self) -> Iterator[Snapshot]:
        with self._connections.borrow(self._timeout) as db, closing(SqliteSnapshot(db, self._log)) as snapshot:
            db.execute("BEGIN")
            yield snapshot

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        with self._transaction(self._timeout) as db, closing(SqliteTransaction(db, self._log)) as transaction:
            yield transaction

    def purge(self, wait: float) -> bool:
        """An erasure's commit leaves the old pages in the file and the WAL, until the WAL is emptied.

        That a purge is due is part of the same commit, so whoever opens the log after a crash sees it.
        """
        with self._connections.borrow(self._timeout) as db:
            due = db.execute("SELECT erasures, number FROM logs WHERE erasures > purged").fetchall()
        if not due:
            if wait:  # A writer that was killed may have left values there, which no entry holds.
                self._empty_wal(0)
            return True
        deadline = time.monotonic() + wait
        # Short attempts, since each one keeps other writers out while it waits for readers.
        while not self._empty_wal(min(wait, 0.05)):
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.1)
        # If this fails, the copies are gone all the same, and the purge is merely repeated.
        with suppress(StorageError), self._transaction(wait) as db:
            db.executemany("UPDATE logs SET purged = max(purged, ?) WHERE number = ?", due)
        return True

    def close(self) -> None:
        self._connections.close()

    def _find_log(self, db: apsw.Connection, name: str) -> bool:
        self._log = int(db.execute("SELECT number FROM logs WHERE name = ?", (name,)).get or 0)
        return self._log != 0

    def _use_wal(self, db: apsw.Connection) -> None:
        # When two processes switch a new file at once, SQLite refuses one without asking the busy handler.
        wait = patience(self._timeout)
        for attempt in count():
            try:
                if db.execute("PRAGMA journal_mode = WAL").get != "wal":
                    raise StorageError(f"{db.filename} is on a file system that does not support SQLite's WAL")
                return
            except apsw.BusyError:
                if not wait(attempt):
                    raise

    def _empty_wal(self, wait: float) -> bool:
        with suppress(Busy), self._exclusive(wait) as db:
            db.execute("PRAGMA schema_version").fetchall()  # A connection opens the WAL at its first read.
            db.wal_checkpoint("main", apsw.SQLITE_CHECKPOINT_TRUNCATE)
            return True
        return False

    @contextmanager
    def _transaction(self, wait: float) -> Iterator[apsw.Connection]:
        with self._exclusive(wait) as db:
            db.execute("BEGIN IMMEDIATE")
            try:
                schema.migrate(db)  # Also notices if a newer Tallystick has migrated the file under us.
                yield db
                db.execute("COMMIT")
            except BaseException:
                with suppress(apsw.Error):
                    if db.in_transaction:
                        db.execute("ROLLBACK")
                    # A large write has spilled into the WAL: give back the space, and drop the values.
                    db.set_busy_handler(None)
                    db.wal_checkpoint("main", apsw.SQLITE_CHECKPOINT_TRUNCATE)
                raise

    @contextmanager
    def _exclusive(self, wait: float) -> Iterator[apsw.Connection]:
        self._connections.check_usable()
        if not self._write_lock.acquire(timeout=wait):
            raise Busy(self._connections.path)
        nested, self._writing = self._writing, True
        try:
            if nested:
                raise StorageError("the log cannot be written to from inside one of its own writes")
            with self._connections.borrow(wait) as db:
                yield db
        finally:
            self._writing = nested
            self._write_lock.release()
