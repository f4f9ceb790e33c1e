"""Connections and transactions on the SQLite file, and the purge that completes an erasure."""

import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import apsw

from tallystick.errors import DatabaseDamaged, StorageError
from tallystick.store.protocol import Snapshot, Transaction
from tallystick.store.sqlite import schema
from tallystick.store.sqlite.tables import SqliteSnapshot, SqliteTransaction

# Earlier versions leave deleted text behind in spite of secure_delete: in the unused middle of
# rebalanced pages, and in the keys that lead to the pages of a full-text index.
_OLDEST_SQLITE = 3_055_000
_IDLE_READERS = 4
_SETTINGS = """
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON;
    PRAGMA trusted_schema = OFF; PRAGMA cell_size_check = ON; PRAGMA journal_size_limit = 16777216;
"""


class SqliteStore:
    """Safe to share between threads. Other processes open their own."""

    def __init__(self, path: Path, *, create: bool, timeout: float) -> None:
        if apsw.SQLITE_VERSION_NUMBER < _OLDEST_SQLITE:
            raise StorageError(f"SQLite {apsw.sqlite_lib_version()} cannot erase for good: install apsw 3.55 or later")
        self._path, self._timeout = path.absolute(), timeout
        self._process = os.getpid()
        self._log = 0
        self._closed = False
        self._readers: list[apsw.Connection] = []
        self._write_lock = threading.RLock()
        with self._errors():
            self._writer = self._connect(apsw.SQLITE_OPEN_CREATE if create else 0)
            try:
                self._prepare_file(create)
            except BaseException:
                self._writer.close()
                raise

    def open_log(self, name: str, start: Callable[[Transaction], None]) -> None:
        """Make this the store of that log. If there is none, `start` fills the new one, or raises."""
        with self._reader() as db:
            self._log = _log_number(db, name) if schema.read_version(db) == len(schema.MIGRATIONS) else 0
        if not self._log:
            with self._transaction() as db:
                self._log = _log_number(db, name)
                if not self._log:
                    self._log = schema.create_log(db, name)
                    start(SqliteTransaction(db, self._log))

    @contextmanager
    def reading(self) -> Iterator[Snapshot]:
        with self._reader() as db:
            snapshot = SqliteSnapshot(db, self._log)
            try:
                yield snapshot
            finally:
                snapshot.release()

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        with self._transaction() as db:
            transaction = SqliteTransaction(db, self._log)
            try:
                yield transaction
            finally:
                transaction.release()

    def purge(self, wait: float) -> bool:
        """An erasure's commit leaves the old pages in the file and the WAL, until the WAL is emptied.

        That a purge is due is part of the same commit, so whoever opens the log after a crash sees it.
        """
        with self._reader() as db:
            due = db.execute("SELECT erasures, number FROM logs WHERE erasures > purged").fetchall()
        if not due:
            return True
        deadline = time.monotonic() + wait
        while True:
            # Short attempts, since each one keeps other writers out while it waits for readers.
            with suppress(_Busy), self._exclusive(min(wait, 0.25)) as db:
                db.wal_checkpoint("main", apsw.SQLITE_CHECKPOINT_TRUNCATE)
                db.release_memory()
                break
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)
        # If this fails, the copies are gone all the same, and the purge is merely repeated.
        with suppress(StorageError), self._transaction(wait) as db:
            db.executemany("UPDATE logs SET purged = max(purged, ?) WHERE number = ?", due)
        return True

    def close(self) -> None:
        if os.getpid() != self._process:
            return
        with self._write_lock:
            self._closed = True
            while self._readers:
                self._readers.pop().close()
            self._writer.close()

    def _connect(self, flags: int = 0) -> apsw.Connection:
        db = apsw.Connection(str(self._path), flags=apsw.SQLITE_OPEN_READWRITE | flags)
        db.set_busy_handler(_patience(self._timeout))
        # Whoever can write the file must not get code to run inside our transactions.
        db.config(apsw.SQLITE_DBCONFIG_ENABLE_TRIGGER, 0)
        db.config(apsw.SQLITE_DBCONFIG_ENABLE_VIEW, 0)
        db.execute(_SETTINGS).fetchall()
        return db

    def _prepare_file(self, create: bool) -> None:
        db = self._writer
        if schema.read_version(db) == 0:
            if not create:
                raise StorageError(f"the database {self._path} is empty: restore it from a backup")
            self._path.chmod(0o600)  # SQLite gives the WAL the same mode.
        # When two processes switch a new file at once, SQLite refuses one without asking the busy handler.
        wait, attempt = _patience(self._timeout), 0
        while True:
            try:
                if db.execute("PRAGMA journal_mode = WAL").get != "wal":
                    raise StorageError(f"{self._path} is on a file system that does not support SQLite's WAL")
                return
            except apsw.BusyError:
                if not wait(attempt):
                    raise
                attempt += 1

    @contextmanager
    def _reader(self) -> Iterator[apsw.Connection]:
        self._check_usable()
        with self._errors():
            try:
                db = self._readers.pop()
            except IndexError:
                db = self._connect()
            try:
                db.execute("BEGIN")
                yield db
            finally:
                if db.in_transaction:
                    db.execute("ROLLBACK")
                if self._closed or len(self._readers) >= _IDLE_READERS:
                    db.close()
                else:
                    self._readers.append(db)

    @contextmanager
    def _transaction(self, wait: float | None = None) -> Iterator[apsw.Connection]:
        with self._exclusive(self._timeout if wait is None else wait) as db:
            try:
                db.execute("BEGIN IMMEDIATE")
                schema.migrate(db)  # Also notices if a newer Tallystick has migrated the file under us.
                yield db
                db.execute("COMMIT")
            except BaseException as error:
                with suppress(apsw.Error):
                    if db.in_transaction:
                        db.execute("ROLLBACK")
                    if not isinstance(error, apsw.BusyError):
                        # A large write has spilled into the WAL: give back the space, and drop the values.
                        db.set_busy_handler(None)
                        db.wal_checkpoint("main", apsw.SQLITE_CHECKPOINT_TRUNCATE)
                raise

    @contextmanager
    def _exclusive(self, wait: float) -> Iterator[apsw.Connection]:
        self._check_usable()
        if not self._write_lock.acquire(timeout=wait):
            raise self._busy()
        try:
            with self._errors():
                if self._writer.in_transaction:
                    raise StorageError("the log cannot be written to from inside one of its own writes")
                self._writer.set_busy_handler(_patience(wait))
                yield self._writer
        finally:
            self._write_lock.release()

    def _check_usable(self) -> None:
        if self._closed:
            raise StorageError("the log is closed")
        if os.getpid() != self._process:
            raise StorageError("this log was opened before a fork, which SQLite cannot survive: open it afterwards")

    def _busy(self) -> StorageError:
        return _Busy(f"{self._path} is busy: another writer, such as an import, has held it for too long")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except apsw.BusyError:
            raise self._busy() from None
        except apsw.FullError:
            raise StorageError(f"the disk that holds {self._path} is full; nothing was written") from None
        except (apsw.CorruptError, apsw.NotADBError, apsw.SQLError, apsw.ConstraintError) as error:
            raise DatabaseDamaged(f"the database {self._path} is damaged or was altered: {error}") from None
        except apsw.IOError as error:
            raise StorageError(f"cannot use {self._path}: {error}; is the disk full or failing?") from None
        except apsw.Error as error:
            raise StorageError(f"cannot use {self._path}: {error}") from None


class _Busy(StorageError):
    pass


def _log_number(db: apsw.Connection, name: str) -> int:
    return int(db.execute("SELECT number FROM logs WHERE name = ?", (name,)).get or 0)


def _patience(seconds: float) -> Callable[[int], bool]:
    """A busy handler. Unlike SQLite's own it lets Ctrl-C through, and never backs off so far that it starves."""
    deadline = 0.0

    def wait(attempt: int) -> bool:
        nonlocal deadline
        if attempt == 0:
            deadline = time.monotonic() + seconds
        if time.monotonic() >= deadline:
            return False
        time.sleep(random.uniform(0.0005, 0.002 if attempt < 500 else 0.02))
        return True

    return wait
