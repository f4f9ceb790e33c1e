"""The purge, which removes the copies that an erasure leaves in PostgreSQL's files.

VACUUM is not enough: it leaves old bytes in the free space of pages, and never takes a word out of a GIN index. So each
table that contained an erased value is rewritten with CLUSTER. Entries are kept in segments to bound that work.

An erasure's commit lists the tables to rewrite in `purges_#`. A row is deleted from that list in the same transaction
as the rewrite, and only if the rewrite really dropped the old versions of the rows.
"""

import re
from collections.abc import Iterable
from contextlib import suppress

from tallystick.errors import StorageError
from tallystick.store.postgres import checking, schema
from tallystick.store.postgres.session import Session

# Every purge rewrites these tables, since they are small and any erasure may have changed them.
_BESIDE_THE_ENTRIES = {
    table.name: table
    for table in schema.PER_LOG
    if table.name in ("tenants_#", "records_#", "imports_#", "signatures_#")
}

# This query says whether a rewrite should be put off, for either of two reasons. A snapshot or transaction from before
# the erasure is still open, so the rewrite would keep the old rows. A transaction that has run for over a second has a
# lock on the table, so every other query would queue behind the rewrite's request for its own lock.
_IS_HELD_UP = """
SELECT newest <= age(pg_snapshot_xmin(pg_current_snapshot())::xid) OR EXISTS (
    SELECT FROM pg_stat_activity WHERE datname = current_database() AND usesysid IS NOT NULL AND pid != pg_backend_pid()
    AND (age(backend_xmin) >= newest OR xact_start < now() - interval '1 second'
        AND pid IN (SELECT pid FROM pg_locks WHERE relation = to_regclass('{table}'))))
FROM (SELECT min(age(xmin)) AS newest FROM purges_# WHERE name = ?) due WHERE newest IS NOT NULL
"""
# This statement deletes the rows of `purges_#` that a rewrite has dealt with. The new table's `relfrozenxid` shows
# which transactions were older than every snapshot, a standby's included, so that their old rows were dropped.
_STRIKE_OUT = """DELETE FROM purges_# WHERE name = ?
    AND age(xmin) > (SELECT age(relfrozenxid) FROM pg_class WHERE oid = '{table}'::regclass) RETURNING name"""


def note_due(session: Session, segments: Iterable[int]) -> None:
    """Record in this transaction that these segments, and the small tables, must be rewritten."""
    names = [*_BESIDE_THE_ENTRIES, *(schema.segment(number).name for number in segments)]
    session.later(
        "INSERT INTO purges_# SELECT unnest(?::text[]), pg_current_xact_id()::text::bigint ON CONFLICT DO NOTHING",
        (names,),
    )


def due(session: Session) -> list[schema.Table]:
    """Return the tables that must be rewritten.

    The small tables come first, so that little work is wasted if a rewrite turns out to be too early.
    """
    names = {name for (name,) in session.query("SELECT name FROM purges_#")}
    segments = sorted(int(found[1]) for name in names if (found := re.fullmatch("entries_#_(0|[1-9][0-9]*)", name)))
    return [*(table for name, table in _BESIDE_THE_ENTRIES.items() if name in names), *map(schema.segment, segments)]


def is_segment(table: schema.Table) -> bool:
    return table.name not in _BESIDE_THE_ENTRIES


def rewrite(session: Session, table: schema.Table) -> bool:
    """Rewrite one table. If that removed copies, commit and return True.

    Return False, without committing, if it is too early or another process is purging this log. Raise Busy if the
    table's lock is not free in time.
    """
    [(has_lock,)] = session.query(f"SELECT pg_try_advisory_xact_lock({schema.LOCKS}, #)")
    if not has_lock or session.query(_IS_HELD_UP.format(table=table.name), (table.name,)) != [(False,)]:
        return False
    session.lift_time_limits()
    # With this lock no REINDEX is running, so any copy of an index is left over from one that was interrupted. CLUSTER
    # would either skip it, with its erased values, or make it valid.
    session.later(f"LOCK {table.name}")
    for name in checking.leftover_indexes(session, table):
        session.later(f"DROP INDEX tallystick.{name}")
    session.later(f"CLUSTER {table.name} USING {table.key}")
    if not session.query(_STRIKE_OUT.format(table=table.name), (table.name,)):
        return False
    session.commit()
    if is_segment(table):
        # VACUUM marks the new pages as visible to all. Without that, a count would have to read them.
        with suppress(StorageError):
            session.outside(f"VACUUM (SKIP_LOCKED, TRUNCATE false) {table.name}")
    return True
