"""The lock at which a process's threads queue to write, so that they do not contend inside the database."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tallystick.errors import StorageError
from tallystick.forks import renew_after_fork
from tallystick.store.failures import Busy


class WriteLock:
    """One store's lock for writers. Other stores and processes are kept out by the database's own lock.

    It is built on a reentrant lock only so that a nested write fails at once, and does not wait for itself.
    """

    def __init__(self, place: str) -> None:
        self._place = place
        self._renew()
        renew_after_fork(self)

    def _renew(self) -> None:
        self._lock = threading.RLock()
        self._taken = False

    @contextmanager
    def take(self, wait: float) -> Iterator[None]:
        """Keep the lock for the length of the block. Raise Busy if it is not free within `wait` seconds."""
        lock = self._lock  # The block may fork, and go on in the child.
        if not lock.acquire(timeout=wait):
            raise Busy(self._place)
        nested, self._taken = self._taken, True
        try:
            if nested:
                raise StorageError("the log cannot be written to from inside one of its own writes")
            yield
        finally:
            self._taken = nested
            lock.release()
