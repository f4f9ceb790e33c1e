"""Holds a fork back until the process's other threads are out of SQLite, and holds them back until it is done.

A forked child inherits SQLite's record of the locks that it has on a file, but not the locks themselves. Even on a new
connection, it would then write to a WAL that the parent considers safe to delete. It also inherits any of SQLite's
mutexes that a thread held, without the thread. So a fork should find every connection closed.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A use that has lasted this long may never end, as with an iterator that nobody finishes. No fork waits for it.
PATIENCE_SECONDS = 10.0


class Gate:
    """The uses of SQLite that are under way in this process."""

    def __init__(self) -> None:
        self._changed = threading.Condition()  # Its lock is reentrant, since a finaliser may close a log at any time.
        self._uses: dict[object, tuple[int, float]] = {}  # The thread of each, and when it began.
        self._forking: int | None = None

    @contextmanager
    def passing(self) -> Iterator[None]:
        """Count the block as a use. It first waits for any fork, unless that fork is waiting for this thread."""
        use, thread = object(), threading.get_ident()
        try:
            with self._changed:
                if self._forking not in (None, thread) and all(user != thread for user, _ in self._listed()):
                    # This gives up in the end, since a finaliser may have come here with a lock that the fork needs.
                    self._changed.wait_for(lambda: self._forking is None, 2 * PATIENCE_SECONDS)
                self._uses[use] = thread, time.monotonic()
            yield
        finally:
            self._uses.pop(use, None)
            if self._forking is not None:
                with self._changed:
                    self._changed.notify_all()

    def shut(self) -> None:
        """Keep other threads from beginning a use, and wait for those that they have begun. Pair it with `reopen`."""
        thread = threading.get_ident()
        with self._changed:
            self._changed.wait_for(lambda: self._forking in (None, thread), 2 * PATIENCE_SECONDS)
            self._forking, shut_at = thread, time.monotonic()
            while others := [began for user, began in self._listed() if user != thread]:
                left = min(max(others), shut_at) + PATIENCE_SECONDS - time.monotonic()
                if left <= 0:
                    break
                self._changed.wait(left)

    def reopen(self) -> None:
        with self._changed:
            if self._forking == threading.get_ident():
                self._forking = None
            self._changed.notify_all()

    def _listed(self) -> list[tuple[int, float]]:
        return list(self._uses.copy().values())
