"""The queue in which a process's threads wait to write, which spares them contending inside the database."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tallystick.errors import StorageError
from tallystick.store.failures import Busy


class WriteLock:
    def __init__(self, place: str) -> None:
        self._place = place
        self._lock = threading.RLock()
        self._taken = False

    @contextmanager
    def take(self, wait: float) -> Iterator[None]:
        if not self._lock.acquire(timeout=wait):
            raise Busy(self._place)
        nested, self._taken = self._taken, True
        try:
            if nested:
                raise StorageError("the log cannot be written to from inside one of its own writes")
            yield
        finally:
            self._taken = nested
            self._lock.release()
