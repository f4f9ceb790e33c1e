"""Django's connections: using one as a `Source`, and telling its triggers who is acting."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.db import Error, connections, transaction

from tallystick.capture import sqlite
from tallystick.capture.actors import current_actor, may_write, naming_statement
from tallystick.capture.source import Source
from tallystick.errors import StorageError

Execute = Callable[[Any, Any, bool, dict[str, Any]], Any]

_PROCEDURE = re.compile(r"\s*(CALL|DO)\b", re.IGNORECASE)


def source_of(connection: Any) -> Source:
    def run(sql: str) -> list[tuple[Any, ...]]:
        # The driver's own cursor keeps these statements out of Django's list of queries, which DEBUG holds in memory.
        with connection.cursor() as wrapper, connection.wrap_database_errors:
            (cursor := wrapper.cursor).execute(sql)
            return list(cursor.fetchall()) if cursor.description else []

    return Source(connection.vendor, run, partial(transaction.atomic, using=connection.alias))


@contextmanager
def connected(alias: str) -> Iterator[Source]:
    """Yield this thread's connection for a relay. After a failure it is closed, so that the next use connects anew."""
    connection = connections[alias]
    try:
        source = source_of(connection)
        if source.vendor == "sqlite":
            source.run("PRAGMA secure_delete = ON")
        yield source
    except Error as error:
        if not connection.in_atomic_block:
            connection.close()
        raise StorageError(f"cannot use the database '{alias}': {error}") from None


def name_actors_on(connection: Any, **_: Any) -> None:
    """Have the connection tell the triggers who makes each write. This is called whenever it has connected."""
    if naming := {"postgresql": _PostgresNaming, "sqlite": _SqliteNaming}.get(connection.vendor):
        # It goes first, since Django removes a temporary wrapper from the end of the list.
        others = [one for one in connection.execute_wrappers if not isinstance(one, naming)]
        connection.execute_wrappers[:] = [naming(connection), *others]


class _PostgresNaming:
    """Names the actor in the same round trip as each write. The name ends with the transaction, so it cannot leak."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._may_be_named = False  # Whether an earlier statement of this transaction may have named somebody.

    def __call__(self, execute: Execute, sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
        connection, cursor = self._connection, context["cursor"].cursor
        self._may_be_named &= not connection.autocommit
        text = sql.as_string(cursor) if hasattr(sql, "as_string") else sql  # psycopg can compose a statement.
        if not (isinstance(text, str) and may_write(text)) or not ((actor := current_actor()) or self._may_be_named):
            return execute(sql, params, many, context)
        self._may_be_named = not connection.autocommit
        # A procedure may commit by itself, which it could not do inside the transaction that the name needs.
        if connection.autocommit and _PROCEDURE.match(text):
            return execute(sql, params, many, context)
        is_bound_apart = connection.settings_dict["OPTIONS"].get("server_side_binding")
        if many or is_bound_apart or getattr(cursor, "name", None):
            with transaction.atomic(using=connection.alias, savepoint=False), connection.wrap_database_errors:
                with connection.connection.cursor() as own:
                    own.execute(naming_statement(actor))
                return execute(sql, params, many, context)
        result = execute(f"{naming_statement(actor)}; {text}", params, many, context)
        if hasattr(cursor, "pgresult"):  # psycopg 3 stands at the first statement's result, and psycopg 2 at the last.
            cursor.nextset()
        return result


class _SqliteNaming:
    """Gives the actor to a temporary trigger on the outbox, for the length of each write."""

    def __init__(self, connection: Any) -> None:
        self._connection, self._actor, self._is_ready = connection, "", False
        if connection.connection is not None:
            connection.connection.create_function(sqlite.ACTOR_FUNCTION, 0, lambda: self._actor)
            self._prepare()

    def __call__(self, execute: Execute, sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
        if not (may_write(sql) and (actor := current_actor())):
            return execute(sql, params, many, context)
        if not self._is_ready:
            self._prepare()
        self._actor = actor
        try:
            return execute(sql, params, many, context)
        finally:
            self._actor = ""

    def _prepare(self) -> None:
        """Make the trigger, which can be done only once the outbox exists."""
        raw = self._connection.connection
        with self._connection.wrap_database_errors:
            if raw.execute("SELECT 1 FROM sqlite_master WHERE name = 'tallystick_outbox'").fetchall():
                raw.execute(sqlite.ACTOR_TRIGGER)
                self._is_ready = not raw.in_transaction  # A rollback would take the trigger with it.
