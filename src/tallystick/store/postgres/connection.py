"""A psycopg connection that gives up on a silent database.

TCP keepalives detect a machine that has gone, but not a server that hangs.
"""

import time
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen

T = TypeVar("T")


class Connection(psycopg.Connection[Any]):
    """A connection that closes itself and raises OperationalError if the database is silent past the timeout."""

    timeout: float = 10  # Seconds for each exchange.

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
                awaited = exchange.send(ready)
        except StopIteration as done:
            result: T = done.value
            return result
        self.pgconn.finish()
        raise psycopg.OperationalError(f"it has not answered for {self.timeout:.0f} seconds")
