"""Tallystick for SQLAlchemy 2, sync and async: changes and events are recorded in the application's own transaction.

Importing this module makes every engine tell the triggers who is acting. See docs/sqlalchemy.md.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import sqlalchemy as sa
from msgspec.structs import replace
from sqlalchemy import event, orm

from tallystick.capture import sqlite, tracking
from tallystick.capture.actors import acting_as, current_actor, may_write, naming_statement
from tallystick.capture.outbox import event_row, forget_row
from tallystick.capture.source import Source
from tallystick.capture.tracked import Tracked
from tallystick.errors import InputError, quoted

__all__ = ["acting_as", "forget", "include_name", "install_triggers", "migrating", "record", "track"]

T = TypeVar("T")

_OWNER = "SQLAlchemy"
_OUTBOX = sa.Table(
    "tallystick_outbox",
    sa.MetaData(),
    sa.Column("id", sa.Integer, primary_key=True),
    *(sa.Column(name, sa.Text) for name in ("uid", "created", "kind", "actor", "data")),
)


class _Row:
    """A row of the outbox. Adding one to a session needs no await, so `record` serves async sessions too."""


orm.registry().map_imperatively(_Row, _OUTBOX)


def track(*, group: str | None = None, secret: Sequence[str] = (), exclude: Sequence[str] = ()) -> Callable[[T], T]:
    """Return a decorator that marks a mapped class or a `Table` for `install_triggers`, which `create_all` calls too.

    `group` is the column with the tenant's id. Of a `secret` column only the fact of a change is recorded, as of
    passwords and tokens by default, and of one in `exclude` nothing.
    """
    if isinstance(secret, str) or isinstance(exclude, str):
        raise InputError("`secret` and `exclude` are lists of column names")

    def mark(model: Any) -> Any:
        table = model if isinstance(model, sa.Table) else model.__table__
        attributes = {} if table is model else sa.inspect(model).columns

        def column(name: str) -> str:
            if (found := attributes.get(name, table.columns.get(name))) is None:
                raise InputError(f"the table {quoted(table.name)} has no column {quoted(name)}")
            return str(found.name)

        name = str(table.name) if table is model else model.__name__.lower()
        guarded = tuple(map(column, secret)), tuple(map(column, exclude))
        table.info["tallystick"] = Tracked(str(table.fullname), name, group and column(group), None, *guarded)
        if not event.contains(table.metadata, "after_create", _after_create):
            event.listen(table.metadata, "after_create", _after_create)
        return model

    return mark


def install_triggers(connection: sa.Connection, metadata: sa.MetaData) -> None:
    """Make the outbox, and track just the marked tables, in the connection's transaction. It may be repeated."""
    source = _source(connection)
    tracking.synchronise(source, _OWNER, _wanted(metadata), metadata.tables)
    tracking.watch(source)


@contextmanager
def migrating(connection: sa.Connection, metadata: sa.MetaData) -> Iterator[None]:
    """Keep the triggers right while the block changes the schema. Put it around Alembic's `run_migrations`."""
    source = _source(connection)
    tracking.guard_ahead(source, _wanted(metadata))
    with tracking.reshaping(source):
        yield
    install_triggers(connection, metadata)


def include_name(name: str | None, type_: str, parent_names: object) -> bool:
    """Alembic's `include_name`, which keeps autogenerate from dropping Tallystick's tables."""
    return not (type_ == "table" and name in ("tallystick_outbox", "tallystick_tracked"))


def record(session: Any, action: str, **attributes: Any) -> None:
    """Record an event if the transaction of this `Session`, `AsyncSession` or `Connection` commits.

    The attributes are those of `Log.append`. `actor`, `target` and `group` also take a bare id. The actor defaults to
    the current one. An invalid event raises InputError.
    """
    _add(session, event_row(action, attributes))


def forget(
    session: Any,
    actor: object,
    *,
    reason: str = "the account was deleted",
    as_target: Collection[str] = (),
    also: Collection[str] = (),
    group: object = None,
) -> None:
    """Have the actor with this id forgotten if the transaction commits, with all that it records.

    Only `relay --obey-forget` carries it out. The other arguments are those of `Log.forget`.
    """
    _add(session, forget_row(actor, reason, as_target, also, group))


def _add(session: Any, columns: Mapping[str, str]) -> None:
    if isinstance(session, sa.Connection):
        session.execute(_OUTBOX.insert(), columns)
    elif hasattr(session, "add"):
        row = _Row()
        for name, text in columns.items():
            setattr(row, name, text)
        session.add(row)
    else:
        raise InputError("expected a session or a connection; on an AsyncConnection, call this through `run_sync`")


def _wanted(metadata: sa.MetaData) -> list[Tracked]:
    marked = (table for table in metadata.tables.values() if "tallystick" in table.info)
    return [
        replace(table.info["tallystick"], columns=tuple(str(one.name) for one in table.columns)) for table in marked
    ]


def _after_create(metadata: sa.MetaData, connection: sa.Connection, **_: Any) -> None:
    install_triggers(connection, metadata)


def _source(connection: sa.Connection) -> Source:
    def run(sql: str) -> list[tuple[Any, ...]]:
        result = connection.exec_driver_sql(sql, execution_options={"no_parameters": True})
        return list(map(tuple, result)) if result.returns_rows else []

    @contextmanager
    def transaction() -> Iterator[None]:
        # Python's SQLite driver begins no transaction for a change of the schema, so a failure would lose triggers.
        raw: Any = connection.connection.driver_connection
        if connection.dialect.name == "sqlite" and not raw.in_transaction:
            run("BEGIN IMMEDIATE")
        yield

    return Source(connection.dialect.name, run, transaction)


@event.listens_for(sa.Engine, "before_cursor_execute")
def _name_actor(connection: sa.Connection, cursor: Any, statement: str, *_: Any) -> None:
    """Tell the triggers who makes this write. `connection.info` lasts as long as the driver's connection."""
    if connection.dialect.name not in tracking.VENDORS or not may_write(statement):
        return
    actor, info, raw = current_actor(), connection.info, connection.connection.dbapi_connection
    if not (actor or info.get("tallystick_actor")) or raw is None:
        return
    info["tallystick_actor"] = actor
    own = raw.cursor()
    if connection.dialect.name == "postgresql":
        own.execute(naming_statement(actor))
    elif not info.get("tallystick_is_ready"):
        _prepare_sqlite(connection, own)
    own.close()


def _prepare_sqlite(connection: sa.Connection, cursor: Any) -> None:
    """Make the temporary trigger, which can be done only once the outbox exists."""
    info, pooled = connection.info, connection.connection
    if not info.get("tallystick_has_function"):
        pooled.create_function(sqlite.ACTOR_FUNCTION, 0, lambda: info["tallystick_actor"])
        info["tallystick_has_function"] = True
    cursor.execute("SELECT 1 FROM sqlite_master WHERE name = 'tallystick_outbox'")
    if cursor.fetchall():
        cursor.execute(sqlite.ACTOR_TRIGGER)
        raw: Any = pooled.driver_connection
        info["tallystick_is_ready"] = not raw.in_transaction  # A rollback would take the trigger with it.
