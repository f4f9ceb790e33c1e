"""A process's pool of connections to one database, shared by all its logs.

`psycopg_pool` is not used, because it connects on background threads. While the database is down, its callers get a
timeout in place of the cause, and after an outage they wait for its next attempt. Its threads also do not survive a
fork.

This pool has no threads and connects on demand, in the caller's thread. So a caller learns at once why the database is
unavailable, the first request after an outage succeeds, and a program may fork without closing the pool first.
"""

import os
import queue
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import psycopg
from psycopg.pq import TransactionStatus

from tallystick.errors import StorageError
from tallystick.forks import renew_after_fork
from tallystick.store.postgres.address import Address
from tallystick.store.postgres.connection import Connection
from tallystick.store.postgres.terms import Vector, VectorDumper

# Readers and writers have separate limits, so that no number of searches and exports can keep a commit waiting.
MAX_READERS = 24
MAX_WRITERS = 16

_OLDEST_SERVER = 15
_IDLE_SECONDS = 60
_SHORTEST_WAIT = 1


class Pool:
    """The idle connections to one address, and the limits on how many may be in use.

    A caller takes a `slot`, gets a connection from `take_idle` or `connect`, and returns it with `give_back`.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        self._idle: deque[tuple[float, Connection]] = deque()
        self._slots = {False: _slots(MAX_READERS), True: _slots(MAX_WRITERS)}
        self._users = 0
        self._process = os.getpid()

    @classmethod
    def join(cls, address: Address) -> Self:
        """Return this process's pool for the address, and count one more user of it. Pair each call with `leave`."""
        with _registry.lock:
            pool: Self = _registry.pools.setdefault(address, cls(address))
            pool._users += 1
        return pool

    def leave(self) -> None:
        """Count one user fewer. When the last one leaves, close the idle connections."""
        if self.is_inherited:
            return
        with _registry.lock:
            self._users -= 1
            if not self._users:
                del _registry.pools[self.address]
                self.drop_idle()

    @property
    def is_inherited(self) -> bool:
        """Whether this process is a forked child of the one that made the pool."""
        return self._process != os.getpid()

    @contextmanager
    def slot(self, wait: float, *, writing: bool) -> Iterator[None]:
        """Reserve the right to use one connection during the block. Raise StorageError if none comes free in time."""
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
        """Return the most recently used idle connection, or None. The connection may have died since."""
        try:
            return self._idle.pop()[1]
        except IndexError:
            return None

    def connect(self) -> Connection:
        # Nothing is prepared. Each statement is planned for its own values, so it locks only the segments that it
        # needs.
        connection = Connection.connect(
            self.address.conninfo, autocommit=True, prepare_threshold=None, cursor_factory=psycopg.RawCursor
        )
        _registry.connections.add(connection)
        connection.adapters.register_dumper(Vector, VectorDumper)
        info = connection.info
        if info.server_version < _OLDEST_SERVER * 10_000 or info.parameter_status("server_encoding") != "UTF8":
            connection.close()
            raise StorageError(f"{self.address.shown} must be PostgreSQL {_OLDEST_SERVER} or later, with encoding UTF8")
        return connection

    def give_back(self, connection: Connection) -> None:
        """Roll back any open transaction and keep the connection for reuse, or close it if it is not usable."""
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
        """Close the connections that have been idle for at least that long."""
        with suppress(IndexError):
            while self._idle[0][0] <= time.monotonic() - seconds:
                self._idle.popleft()[1].close()


def _slots(count: int) -> "queue.SimpleQueue[None]":
    """Return a queue of `count` tokens, which serves as a semaphore.

    Unlike `threading.Semaphore`, it is safe to use in a finaliser, which is where a forgotten log is closed.
    """
    slots: queue.SimpleQueue[None] = queue.SimpleQueue()
    for _ in range(count):
        slots.put(None)
    return slots


class _Registry:
    """This process's pools, by address."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.pools: dict[Address, Any] = {}
        self.connections: weakref.WeakSet[Connection] = weakref.WeakSet()
        self._inherited: list[object] = []

    def _renew(self) -> None:
        """Start afresh in a forked child.

        The parent's connections stay referenced, since psycopg warns of one that is collected while it is open.
        """
        for connection in self.connections:
            connection.disown()
            self._inherited.append(connection)
        self.lock, self.pools, self.connections = threading.RLock(), {}, weakref.WeakSet()


_registry = _Registry()
renew_after_fork(_registry)
