"""A psycopg connection that gives up on a silent database.

TCP keepalives detect a machine that has gone, but not a server that hangs.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen

T = TypeVar("T")


class Connection(psycopg.Connection[Any]):
    """A connection that closes itself and raises OperationalError if the database is silent past the timeout."""

    timeout: float = 10  # Seconds for each exchange.
    is_inherited = False
    _is_unwanted: Callable[[], bool] | None = None

    @contextmanager
    def cancelling_when(self, is_unwanted: Callable[[], bool] | None) -> Iterator[None]:
        """Ask the database to cancel a statement of the block that is still running once `is_unwanted()` is true."""
        self._is_unwanted = is_unwanted
        try:
            yield
        finally:
            self._is_unwanted = None

    def disown(self) -> None:
        """In a forked child, let go of the socket without a word to the server, since the session is the parent's.

        If the child kept the socket, a parent that was killed would keep its locks for as long as the child lived.
        """
        self.is_inherited = True
        with suppress(psycopg.Error, OSError), Path(os.devnull).open("rb") as nothing:
            os.dup2(nothing.fileno(), self.fileno(), inheritable=False)  # libpq still has the number, and may close it.

    def wait(self, gen: PQGen[T], *arguments: Any, **options: Any) -> T:
        return super().wait(self._with_deadline(gen), *arguments, **options)

    def _with_deadline(self, exchange: PQGen[T]) -> PQGen[T]:
        """Pass one of psycopg's exchanges through, and abandon it if it is still waiting after the deadline.

        psycopg resumes this generator ten times a second, with nothing ready if the database has been silent.
        """
        deadline = time.monotonic() + self.timeout
        try:
            awaited = next(exchange)
            while (ready := (yield awaited)) or time.monotonic() < deadline:
                if not ready and self._is_unwanted and self._is_unwanted():
                    with suppress(psycopg.Error):
                        self.cancel_safe(timeout=1)
                awaited = exchange.send(ready)
        except StopIteration as done:
            result: T = done.value
            return result
        self.pgconn.finish()
        raise psycopg.OperationalError(f"it has not answered for {self.timeout:.0f} seconds")
