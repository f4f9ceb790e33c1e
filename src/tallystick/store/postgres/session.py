"""One PostgreSQL transaction, with the translation of its SQL and of its errors.

To save round trips, a statement whose result is not needed is queued, and is sent in one pipeline with the next query
or the commit. Its failure is raised only then.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import count
from typing import Any

import psycopg
from psycopg import errors

from tallystick.errors import StorageError, TallystickError
from tallystick.store.background import Background
from tallystick.store.failures import ABANDONED, FORKED, Busy, damaged, foreign_rows
from tallystick.store.postgres.connection import Connection
from tallystick.store.postgres.pool import Pool
from tallystick.store.tables import Row

# These are set in each transaction, so that they apply behind a pooler and override the role's and database's own.
_SETTINGS = {
    "search_path": "pg_catalog, pg_temp",
    # Nothing may silently hide rows.
    "row_security": "off",
    "gin_fuzzy_search_limit": "0",
    # Every statement is written for an index, and the planner has no statistics of users' values.
    "enable_seqscan": "off",
    "enable_sort": "off",
    "enable_incremental_sort": "off",
    "jit": "off",
}
_SETTINGS_OF_A_WRITER = """
    SET LOCAL client_min_messages = warning; SET LOCAL gin_pending_list_limit = '1MB';
    SET LOCAL tcp_keepalives_idle = 5; SET LOCAL tcp_keepalives_interval = 5; SET LOCAL tcp_keepalives_count = 3;
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') != 'remote_apply'
"""
_SET = "".join(f"SET LOCAL {name} = {value}; " for name, value in _SETTINGS.items())
_BEGIN = {
    False: f"BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY; {_SET}",
    # Once a writer has the log's lock, it must see all that was committed while it waited.
    True: f"BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE; {_SET} {_SETTINGS_OF_A_WRITER};",
}
# A role's timeouts should end a process that hangs, but no work that is only long. So this query turns a limit on the
# whole transaction, which PostgreSQL has from version 17, into a limit on each pause between statements. It then raises
# that limit, if there is one, to at least `seconds`.
_LIMIT_PAUSES = """
SELECT set_config('idle_in_transaction_session_timeout',
        (1000 * greatest(extract(epoch FROM least(idle, whole)), {seconds}))::int::text, true),
    CASE WHEN whole IS NOT NULL THEN set_config('transaction_timeout', '0', true) END
FROM (SELECT nullif(current_setting('idle_in_transaction_session_timeout'), '0')::interval AS idle,
    nullif(current_setting('transaction_timeout', true), '0')::interval AS whole OFFSET 0) limits
WHERE least(idle, whole) IS NOT NULL
"""
# Readers, which keep no writer waiting, and writers that wait for files may pause for this many seconds.
_LONGEST_PAUSE = 3600
_MAX_MILLISECONDS = 2**31 - 1
# How long the database may be silent, beyond the wait for a lock. Beginning a transaction takes it no real work, so
# that limit is short. Any later statement may be slow.
_SECONDS_TO_BEGIN = 5
_SECONDS_TO_ANSWER = 300
_MAX_DEFERRED_COPIES = 32  # Each deferred COPY has a few megabytes at most, or one large event.


def batch_sizes() -> Iterator[int]:
    """Yield, without end, how many rows to fetch next: enough for a first page, and then more at a time."""
    yield from (64, 256)
    while True:
        yield 1024


class Session:
    """An open transaction on one connection, as `session` yields it. In its statements, # stands for `log`."""

    def __init__(self, connection: Connection, place: str, log: int) -> None:
        self._connection: Connection | None = connection
        self._place, self.log = place, log
        self._waiting: list[tuple[bytes, Sequence[Any]]] = []
        self._background = Background()
        # The COPYs that were deferred while the background thread was busy. They are sent before `_waiting`.
        self._deferred: list[tuple[str, Sequence[str], list[Row]]] = []
        self._cursors = count()
        self.is_unwanted: Callable[[], bool] | None = None  # Once this returns True, every query fails.
        self.opening: list[list[Row]] = []  # The rows of each `opening` query that `session` was given.

    def later(self, sql: str, bindings: Sequence[Any] = ()) -> None:
        """Queue a statement, to be sent with the next query, COPY or commit."""
        self._waiting.append((translate(sql, self.log), bindings))

    def query(self, sql: str, bindings: Sequence[Any] = ()) -> list[Row]:
        """Send the queued statements and this one, and return this one's rows."""
        self.later(sql, bindings)
        return self._results()[-1].fetchall()

    def query_briefly(self, sql: str, bindings: Sequence[Any] = ()) -> list[Row]:
        """Do as `query` does, and then release the locks that this query took. It must change nothing."""
        self.later("SAVEPOINT brief")
        self.later(sql, bindings)
        self.later("ROLLBACK TO brief")
        self.later("RELEASE brief")
        return self._results()[-3].fetchall()

    def run_each(self, sql: str) -> None:
        """Queue the statements that this query returns. They are not translated, since they may quote any name."""
        statements = self.query(sql)
        self._waiting += [(statement.encode(), ()) for (statement,) in statements]

    def stream(self, sql: str, bindings: Sequence[Any] = ()) -> Iterator[list[Row]]:
        """Yield a query's rows in batches, from a cursor on the server. Other statements may run in between."""
        name = f"rows{next(self._cursors)}"
        self.later(f"DECLARE {name} NO SCROLL CURSOR FOR {sql}", bindings)
        try:
            for size in batch_sizes():
                batch = self.query(f"FETCH {size} FROM {name}")
                yield batch
                if len(batch) < size:
                    return
        finally:
            self.later(f"CLOSE {name}")

    def start_sending(self) -> None:
        """Send the queued statements on a background thread, for slow work. A failure is raised at the next use."""
        with self._using() as connection:
            statements, self._waiting = self._waiting, []
            self._background.start(lambda: _execute_all(connection, statements))

    def copy(self, table: str, types: Sequence[str], rows: Iterable[Row]) -> None:
        """Load rows with a binary COPY. While the background thread is busy, a limited number of calls are deferred."""
        if self._background.is_busy and not self._waiting and len(self._deferred) < _MAX_DEFERRED_COPIES:
            self._deferred.append((table, types, list(rows)))
            return
        with self._using() as connection:
            if self._waiting:
                self._send(connection)
            self._copy(connection, table, types, rows)

    def commit(self) -> None:
        """Commit, and raise unless the commit is as durable as the database is set up to make it."""
        warnings: list[str] = []

        def note(notice: errors.Diagnostic) -> None:
            # A commit whose wait for a standby is cancelled reports success, with just a warning.
            if notice.severity_nonlocalized == "WARNING" and notice.source_function == "SyncRepWaitForLSN":
                warnings.append(notice.message_primary or "")

        self.later("COMMIT")
        with self._using() as connection:
            connection.add_notice_handler(note)
            try:
                status = self._send(connection)[-1].statusmessage
            except psycopg.Error as error:
                if error.diag.severity_nonlocalized == "ERROR" or not connection.closed:
                    raise
                raise StorageError(
                    f"{self._place} was lost during a commit, so the write may or may not be there: {_cause(error)}"
                ) from None
            finally:
                connection.remove_notice_handler(note)
        if status != "COMMIT":
            raise StorageError(f"{self._place} rolled the write back; nothing was written")
        if warnings:
            raise StorageError(f"{self._place} has the write, but its standby may not: {warnings[0]}")

    def lift_time_limits(self) -> None:
        """Remove the server's and the connection's timeouts on a statement, for one that must finish however long."""
        self.later("SET LOCAL statement_timeout = 0")
        with self._using() as connection:
            connection.timeout = math.inf

    def allow_pauses(self) -> None:
        """Let a writer pause between statements for as long as a reader may."""
        self.query(_LIMIT_PAUSES.format(seconds=_LONGEST_PAUSE))

    def outside(self, sql: str) -> None:
        """Run a statement that is not allowed in a transaction, such as VACUUM. Call this only after the commit."""
        with self._using() as connection:
            connection.execute(translate(sql, self.log))

    def end(self) -> None:
        """Refuse any further use, and wait for the background thread to let go of the connection."""
        self._connection = None
        with suppress(psycopg.Error):  # A commit would have raised this error, so the transaction has failed already.
            self._background.finish()

    def _results(self) -> list[psycopg.Cursor[Any]]:
        if self.is_unwanted and self.is_unwanted():
            raise StorageError(ABANDONED)
        with self._using() as connection, connection.cancelling_when(self.is_unwanted):
            return self._send(connection)

    def _send(self, connection: Connection) -> list[psycopg.Cursor[Any]]:
        statements, self._waiting = self._waiting, []
        return _execute_all(connection, statements)

    def _copy(self, connection: Connection, table: str, types: Sequence[str], rows: Iterable[Row]) -> None:
        with connection.cursor().copy(translate(f"COPY {table} FROM STDIN (FORMAT binary)", self.log)) as copy:
            copy.set_types(types)
            for row in rows:
                copy.write_row(row)

    @contextmanager
    def _using(self) -> Iterator[Connection]:
        """Yield the connection once background work and deferred COPYs are done, and translate psycopg's errors."""
        if self._connection is None:
            raise StorageError("the transaction has ended")
        if self._connection.is_inherited:
            raise StorageError(FORKED)
        try:
            self._background.wait()
            while self._deferred:
                self._copy(self._connection, *self._deferred.pop(0))
            yield self._connection
        except psycopg.Error as error:
            raise _our_error(self._place, error) from None


def _execute_all(
    connection: Connection, statements: Sequence[tuple[bytes, Sequence[Any]]]
) -> list[psycopg.Cursor[Any]]:
    """Run the statements, in one pipeline if there are several, and return their cursors."""
    if len(statements) == 1:
        return [connection.execute(*statements[0], binary=True)]
    # The first error is kept back until the pipeline has ended, or psycopg would log those that follow from it.
    failure = None
    try:
        with connection.pipeline():
            try:
                cursors = [connection.execute(*statement, binary=True) for statement in statements]
            except psycopg.Error as error:
                failure = error
    except psycopg.Error as error:
        failure = failure or error
    if failure:
        raise failure
    return cursors


@contextmanager
def session(pool: Pool, log: int, wait: float, *opening: str, writing: bool, lock: str = "") -> Iterator[Session]:
    """Open a transaction, which is rolled back unless the block commits it. `wait` is its timeout for a lock.

    The `opening` queries run in the same round trip as BEGIN. Each must be a query without bound values, and their rows
    are left in `Session.opening`. `lock` is a LOCK statement, which runs before a reader's snapshot is taken.
    """
    milliseconds = min(max(int(wait * 1000), 1), _MAX_MILLISECONDS)
    pauses = _LIMIT_PAUSES.format(seconds=0 if writing else _LONGEST_PAUSE)
    statements = (f"SET LOCAL lock_timeout = {milliseconds}", lock, pauses, *opening)
    script = translate(f"{_BEGIN[writing]} {'; '.join(filter(None, statements))}", log)
    with pool.slot(wait, writing=writing):
        try:
            # A writer may wait twice: for its place in the queue, and then for the row.
            connection, results = _begin(pool, script, (2 * wait if writing else wait) + _SECONDS_TO_BEGIN)
        except psycopg.Error as error:
            raise _our_error(pool.address.shown, error) from None
        connection.timeout = wait + _SECONDS_TO_ANSWER
        begun = Session(connection, pool.address.shown, log)
        begun.opening = results[len(results) - len(opening) :]
        try:
            yield begun
        finally:
            try:
                begun.end()
            finally:
                pool.give_back(connection)


def _begin(pool: Pool, script: bytes, timeout: float) -> tuple[Connection, list[list[Row]]]:
    """Run the opening script on an idle connection, or on a new one if that has died. Return it and the results."""
    idle = pool.take_idle()
    while True:
        connection = idle or pool.connect()
        connection.timeout = timeout
        try:
            cursor = connection.execute(script)
            return connection, [result.fetchall() for result in cursor.results() if result.description is not None]
        except BaseException as error:
            was_dead = idle and isinstance(error, psycopg.Error) and connection.closed
            pool.give_back(connection)
            if not was_dead:
                raise
        # Nothing has happened yet, so a new connection can replace the dead one. The other idle ones probably died too.
        pool.drop_idle()
        idle = None


def translate(sql: str, log: int) -> bytes:
    """Return a statement in PostgreSQL's form: $N for each ?, the log's number for #, and the schema before our tables.

    This is plain substitution, which also applies inside quotes.
    """
    return _dialect(sql).replace(b"#", b"%d" % log)


def numbered(sql: str) -> str:
    """Return a statement with ?N for each ?, so that several copies of it can share one list of bindings."""
    numbers = count(1)
    return re.sub(r"\?(?![0-9])", lambda _: f"?{next(numbers)}", sql)


@lru_cache(maxsize=512)
def _dialect(sql: str) -> bytes:
    sql = numbered(sql).replace("?", "$")
    return re.sub(r"(?<![\w.])([a-z]+_#|logs\b|installation\b)", r"tallystick.\1", sql).encode()


def _cause(error: psycopg.Error) -> str:
    """Return only the primary message of an error, since its detail may quote a row."""
    return error.diag.message_primary or " ".join(str(error).split())


def _our_error(place: str, error: psycopg.Error) -> TallystickError:
    cause, state = _cause(error), error.sqlstate or ""
    if isinstance(error, errors.LockNotAvailable):
        return Busy(place)
    if isinstance(error, errors.DiskFull):
        return StorageError(f"the disk that holds {place} is full; nothing was written")
    if isinstance(error, errors.UniqueViolation):
        return foreign_rows(cause)
    # These classes mean bad data, a broken constraint, a table that is not as we made it, or a corrupt file.
    if state[:2] in ("22", "23", "3F", "42", "XX") and not isinstance(error, errors.InsufficientPrivilege):
        return damaged(place, cause)
    return StorageError(f"cannot use {place}: {cause}")
