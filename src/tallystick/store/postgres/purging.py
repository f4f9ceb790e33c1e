"""Removing the copies that an erasure leaves in PostgreSQL's files.

VACUUM does not do that: it leaves old bytes in the free space of pages, and never takes a word out of a GIN
index. So each table that held an erased value is written anew, which is why entries are kept in segments.
"""

import re
from collections.abc import Iterable
from contextlib import suppress

from tallystick.errors import StorageError
from tallystick.store.postgres import schema
from tallystick.store.postgres.session import Session

# These are small, and any erasure may have changed them.
_BESIDE_THE_ENTRIES = {
    table.name: table
    for table in schema.PER_LOG
    if table.name in ("tenants_#", "records_#", "imports_#", "signatures_#")
}

# A rewrite keeps each row that any snapshot may still need, and everybody queues behind its request for a lock.
_IS_HELD_UP = """
SELECT newest <= age(pg_snapshot_xmin(pg_current_snapshot())::xid) OR EXISTS (
    SELECT FROM pg_stat_activity WHERE datname = current_database() AND usesysid IS NOT NULL AND pid != pg_backend_pid()
    AND (age(backend_xmin) >= newest OR xact_start < now() - interval '1 second'
        AND pid IN (SELECT pid FROM pg_locks WHERE relation = to_regclass('{table}'))))
FROM (SELECT min(age(xmin)) AS newest FROM purges_# WHERE name = ?) due WHERE newest IS NOT NULL
"""
# The rewritten table's oldest transaction tells which deletions were past every snapshot, a standby's included.
_STRIKE_OUT = """DELETE FROM purges_# WHERE name = ?
    AND age(xmin) > (SELECT age(relfrozenxid) FROM pg_class WHERE oid = '{table}'::regclass) RETURNING name"""


def note_due(session: Session, segments: Iterable[int]) -> None:
    names = [*_BESIDE_THE_ENTRIES, *(schema.segment(number).name for number in segments)]
    session.later(
        "INSERT INTO purges_# SELECT unnest(?::text[]), pg_current_xact_id()::text::bigint ON CONFLICT DO NOTHING",
        (names,),
    )


def due(session: Session) -> list[schema.Table]:
    """The small tables come first, so that little is wasted if a rewrite turns out to be too early."""
    names = {name for (name,) in session.query("SELECT name FROM purges_#")}
    segments = sorted(int(found[1]) for name in names if (found := re.fullmatch("entries_#_(0|[1-9][0-9]*)", name)))
    return [*(table for name, table in _BESIDE_THE_ENTRIES.items() if name in names), *map(schema.segment, segments)]


def is_segment(table: schema.Table) -> bool:
    return table.name not in _BESIDE_THE_ENTRIES


def rewrite(session: Session, table: schema.Table) -> bool:
    """Commits and returns True if that has removed copies. Raises Busy if the table is in use."""
    [(is_our_turn,)] = session.query(f"SELECT pg_try_advisory_xact_lock({schema.LOCKS}, #)")
    if not is_our_turn or session.query(_IS_HELD_UP.format(table=table.name), (table.name,)) != [(False,)]:
        return False
    session.lift_time_limits()
    session.later(f"CLUSTER {table.name} USING {table.key}")
    if not session.query(_STRIKE_OUT.format(table=table.name), (table.name,)):
        return False
    session.commit()
    if is_segment(table):
        # Marks its pages as visible to all again, without which a count would have to read them.
        with suppress(StorageError):
            session.outside(f"VACUUM (SKIP_LOCKED, TRUNCATE false) {table.name}")
    return True
