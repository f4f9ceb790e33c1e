"""A connection that gives up on a silent database. Keepalives notice a machine that has gone, not one that hangs."""

import time
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen

T = TypeVar("T")


class Connection(psycopg.Connection[Any]):
    timeout: float = 10  # Seconds for each exchange.

    def wait(self, gen: PQGen[T], *arguments: Any, **options: Any) -> T:
        return super().wait(self._impatiently(gen), *arguments, **options)

    def _impatiently(self, exchange: PQGen[T]) -> PQGen[T]:
        """psycopg resumes this ten times a second, with nothing ready if the database has been silent."""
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
