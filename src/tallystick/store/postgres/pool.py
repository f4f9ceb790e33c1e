"""A process's connections to one database, shared by all its logs.

It connects only on demand and has no threads. So a caller learns at once why the database is away, the first
request after an outage succeeds, and a fork needs no care.
"""

import os
import queue
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import psycopg
from psycopg.pq import TransactionStatus

from tallystick.errors import StorageError
from tallystick.store.postgres.address import Address
from tallystick.store.postgres.connection import Connection
from tallystick.store.postgres.terms import Vector, VectorDumper

# Counted apart, so that no number of searches and exports can keep a commit waiting.
MAX_READERS = 24
MAX_WRITERS = 16

_OLDEST_SERVER = 15
_IDLE_SECONDS = 60
_SHORTEST_WAIT = 1


class Pool:
    def __init__(self, address: Address) -> None:
        self.address = address
        self._idle: deque[tuple[float, Connection]] = deque()
        self._slots = {False: _slots(MAX_READERS), True: _slots(MAX_WRITERS)}
        self._users = 0
        self._process = os.getpid()

    @classmethod
    def join(cls, address: Address) -> Self:
        with _registry.lock:
            pool: Self = _registry.pools.setdefault(address, cls(address))
            pool._users += 1
        return pool

    def leave(self) -> None:
        if self.is_inherited:
            return
        with _registry.lock:
            self._users -= 1
            if not self._users:
                del _registry.pools[self.address]
                self.drop_idle()

    @property
    def is_inherited(self) -> bool:
        return self._process != os.getpid()

    @contextmanager
    def slot(self, wait: float, *, writing: bool) -> Iterator[None]:
        """The right to hold one connection."""
        try:
            self._slots[writing].get(timeout=max(wait, _SHORTEST_WAIT))
        except queue.Empty:
            kind = "writing" if writing else "reading"
            raise StorageError(f"{self.address.shown} is busy: all connections for {kind} are in use") from None
        try:
            yield
        finally:
            self._slots[writing].put(None)

    def take_idle(self) -> Connection | None:
        """It may have died since it was last used."""
        try:
            return self._idle.pop()[1]
        except IndexError:
            return None

    def connect(self) -> Connection:
        # Nothing is prepared: each statement is planned for its own values, which prunes the segments it locks.
        connection = Connection.connect(
            self.address.conninfo, autocommit=True, prepare_threshold=None, cursor_factory=psycopg.RawCursor
        )
        connection.adapters.register_dumper(Vector, VectorDumper)
        info = connection.info
        if info.server_version < _OLDEST_SERVER * 10_000 or info.parameter_status("server_encoding") != "UTF8":
            connection.close()
            raise StorageError(f"{self.address.shown} must be PostgreSQL {_OLDEST_SERVER} or later, with encoding UTF8")
        return connection

    def give_back(self, connection: Connection) -> None:
        if self.is_inherited:
            return
        clean = False
        try:
            with suppress(psycopg.Error):
                if connection.info.transaction_status in (TransactionStatus.INTRANS, TransactionStatus.INERROR):
                    connection.rollback()
                clean = connection.info.transaction_status == TransactionStatus.IDLE
        finally:
            if clean:
                self._idle.append((time.monotonic(), connection))
            else:
                connection.close()
        self.drop_idle(_IDLE_SECONDS if self._users else 0)

    def drop_idle(self, seconds: float = 0) -> None:
        """Close the connections that have been idle for that long."""
        with suppress(IndexError):
            while self._idle[0][0] <= time.monotonic() - seconds:
                self._idle.popleft()[1].close()


def _slots(count: int) -> "queue.SimpleQueue[None]":
    """Unlike a semaphore, this is safe in a finaliser, which is where a forgotten log is closed."""
    slots: queue.SimpleQueue[None] = queue.SimpleQueue()
    for _ in range(count):
        slots.put(None)
    return slots


class _Registry:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.pools: dict[Address, Any] = {}
        self._inherited: list[object] = []

    def forget(self) -> None:
        """A child keeps its parent's connections untouched: closing them would end the parent's sessions."""
        self._inherited.append(self.pools)
        self.lock, self.pools = threading.RLock(), {}


_registry = _Registry()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_registry.forget)
