"""A pool of connections to one SQLite file, which stays safe across a fork."""

import os
import random
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import apsw

from tallystick.errors import StorageError
from tallystick.store.failures import CLOSED, FORKED, Busy, damaged

# Earlier versions leave deleted text behind in spite of secure_delete: in the unused middle of
# rebalanced pages, and in the keys that lead to the pages of a full-text index.
_OLDEST_SQLITE = 3_055_000
_MAX_IDLE = 4
CACHE_KIB = 2000  # SQLite's default.
BULK_CACHE_KIB = 32_000
_SETTINGS = """
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY;
    PRAGMA trusted_schema = OFF; PRAGMA cell_size_check = ON; PRAGMA journal_size_limit = 16777216;
"""


class Connections:
    """The connections of one store. Each is opened on demand, and a few are kept idle for reuse."""

    def __init__(self, path: Path) -> None:
        if apsw.SQLITE_VERSION_NUMBER < _OLDEST_SQLITE:
            raise StorageError(f"SQLite {apsw.sqlite_lib_version()} cannot erase for good: install apsw 3.55 or later")
        self.path = path.resolve()
        self._refusal: str | None = None  # Why the pool can no longer be used, if it is closed or was inherited.
        self._idle: list[apsw.Connection] = []
        self._users: set[object] = set()  # A token for each caller that may have a connection that is not idle.
        _POOLS.add(self)

    @contextmanager
    def borrow(self, wait: float, *, create: bool = False) -> Iterator[apsw.Connection]:
        """Lend a connection that waits up to `wait` seconds for locks.

        On leaving the block, an open transaction is rolled back, and SQLite's errors are translated into Tallystick's.
        """
        self.check_usable()
        with self._in_use(), self._errors():
            try:
                db = self._idle.pop()
            except IndexError:
                db = self._connect(wait, create)
            try:
                db.set_busy_handler(busy_handler(wait))
                yield db
            finally:
                if db.in_transaction:
                    db.execute("ROLLBACK")
                if self._refusal or len(self._idle) >= _MAX_IDLE:
                    db.close()
                else:
                    self._idle.append(db)

    def check_usable(self) -> None:
        if self._refusal:
            raise StorageError(self._refusal)
        if self.path in _OPEN_AT_FORK:
            raise StorageError(
                f"{self.path} was in use while this process was forked, so SQLite cannot lock it here: "
                "fork while the log is idle, or use multiprocessing's 'spawn'"
            )

    def close(self) -> None:
        if not self._refusal:
            self._refusal = CLOSED
            self._close_idle()

    def _close_idle(self) -> None:
        with self._in_use(), suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _connect(self, wait: float, create: bool) -> apsw.Connection:
        flags = apsw.SQLITE_OPEN_READWRITE | (apsw.SQLITE_OPEN_CREATE if create else 0)
        db = apsw.Connection(str(self.path), flags=flags)
        try:
            db.set_busy_handler(busy_handler(wait))
            # Whoever can write the file must not get code to run inside our transactions.
            db.config(apsw.SQLITE_DBCONFIG_ENABLE_TRIGGER, 0)
            db.config(apsw.SQLITE_DBCONFIG_ENABLE_VIEW, 0)
            db.execute(_SETTINGS).fetchall()
        except BaseException:
            db.close()
            raise
        return db

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        self._users.add(user := object())
        try:
            yield
        finally:
            self._users.discard(user)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except apsw.BusyError:
            raise Busy(self.path) from None
        except apsw.FullError:
            raise StorageError(f"the disk that holds {self.path} is full; nothing was written") from None
        except (apsw.CorruptError, apsw.NotADBError, apsw.SQLError, apsw.ConstraintError) as error:
            raise damaged(self.path, error) from None
        except apsw.IOError as error:
            raise StorageError(f"cannot use {self.path}: {error}; is the disk full or failing?") from None
        except apsw.Error as error:
            raise StorageError(f"cannot use {self.path}: {error}") from None


def busy_handler(seconds: float) -> Callable[[int], bool]:
    """Return a busy handler that retries for this many seconds.

    Unlike SQLite's own handler, it lets Ctrl-C through, and never backs off so far that other writers starve it.
    """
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


# A forked child inherits SQLite's record of the locks that it has on a file, but not the locks themselves. Even on a
# new connection, the child would then write to a WAL that the parent considers safe to delete. So idle connections are
# closed before a fork, and the child may not use a file to which any connection was still open.
_POOLS: weakref.WeakSet[Connections] = weakref.WeakSet()
_OPEN_AT_FORK: set[Path] = set()


def _before_fork() -> None:
    for pool in list(_POOLS):
        pool._close_idle()


def _in_child() -> None:
    for pool in _POOLS:
        pool._refusal = FORKED
        if pool._idle or pool._users:
            _OPEN_AT_FORK.add(pool.path)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
