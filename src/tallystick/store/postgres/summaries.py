"""The summaries of a log's closed segments, which tell a reader the segments that it can pass over.

A segment is closed by the commit that begins the next one. The newest has no summary, and is always read, so an
ordinary commit pays nothing for them. `schema` defines their two tables, and the queries that derive their rows.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from tallystick.store.postgres import schema
from tallystick.store.postgres.segments import Segments, array
from tallystick.store.postgres.session import Session
from tallystick.store.protocol import Filter
from tallystick.store.selection import Where
from tallystick.store.tables import Row

_FIRST = 32  # This many segments are usually enough for a page, so the others are fetched only when they are needed.


def close(session: Session, number: int) -> None:
    """Summarise a segment that is full and has its indexes."""
    for table in schema.SUMMARIES:
        session.later(f"INSERT INTO {table.name} {schema.summary_of(table, number)}")


def renew_bounds(session: Session, number: int) -> None:
    """Follow a change to the times or categories of a closed segment's entries."""
    session.later("DELETE FROM bounds_# WHERE segment = ?", (number,))
    session.later(f"INSERT INTO bounds_# {schema.summary_of(schema.BOUNDS, number)}")


def matching(session: Session, wanted: Filter, numbers: range, *, rising: bool) -> Iterator[tuple[int, int]]:
    """Yield (time, number) for those of these closed segments that may have a match, in the order of the search.

    No match in the segment comes before that time in that order.
    """
    where = Where()
    where.add("segment >= ? AND segment < ?", numbers.start, numbers.stop)
    where.among("shelf", [int(category) for category in wanted.categories])
    where.add("latest >= ? AND earliest < ?", *wanted.time)
    if wanted.ids is not None:
        ids = [bytes.fromhex(entry_id) for entry_id in wanted.ids]
        where.add("lowest <= ANY (?::bytea[]) AND highest >= ANY (?::bytea[])", ids, ids)
        if len(ids) > 1:
            where.add("EXISTS (SELECT FROM unnest(?::bytea[]) id WHERE id BETWEEN lowest AND highest)", ids)
    if wanted.tenants is not None:
        # IS TRUE keeps this from becoming a join, so the subquery runs once and is hashed.
        shared = "(segment IN (SELECT segment FROM shares_# WHERE tenant = ANY (?::bigint[]))) IS TRUE"
        where.add(shared, array(wanted.tenants))
    sql = f"SELECT {'earliest' if rising else 'latest'}, segment FROM bounds_# WHERE {where}"

    def rows() -> Iterator[Row]:
        # With a limit, PostgreSQL sorts in memory, so no time can reach a temporary file.
        order = "1, 2" if rising else "1 DESC, 2 DESC"
        yield from (first := session.query(f"{sql} ORDER BY {order} LIMIT {_FIRST}", where.bindings))
        if len(first) == _FIRST:
            yield from sorted(session.query(sql, where.bindings), reverse=not rising)

    seen = set()
    for time, number in rows():
        if number not in seen:
            seen.add(number)
            yield time, number


def of_tenant(session: Session, tenant: int, start: int) -> Iterator[int]:
    """Yield the closed segments that have entries of the tenant from the seq `start` on, in order."""
    sql = "SELECT segment FROM shares_# WHERE tenant = ? AND last >= ? ORDER BY last, segment"
    first = session.query(f"{sql} LIMIT {_FIRST}", (tenant, start))
    yield from _column(first)
    if len(first) == _FIRST:
        yield from _column(session.query(f"{sql} OFFSET {_FIRST}", (tenant, start)))


def with_seqs(session: Session, tenant: int, seqs: Collection[int]) -> list[int]:
    """Return the closed segments in which the tenant's entries with these seqs belong."""
    sql = """SELECT DISTINCT segment FROM unnest(?::bigint[]) seq, LATERAL (
        SELECT segment FROM shares_# WHERE tenant = ? AND last >= seq ORDER BY last, segment LIMIT 1) first"""
    return _column(session.query(sql, (array(seqs), tenant)))


def last_of(session: Session, tenant: int) -> Iterator[int]:
    """Yield the closed segments that have entries of the tenant, from the last one back."""
    sql = "SELECT segment FROM shares_# WHERE tenant = ? ORDER BY last DESC, segment DESC"
    if last := session.query(f"{sql} LIMIT 1", (tenant,)):
        yield last[0][0]
        yield from _column(session.query(f"{sql} OFFSET 1", (tenant,)))


def left_out(segments: Segments, number: int, span: range) -> list[int]:
    """Return those of these entries of a closed segment that its summaries would hide."""
    sql = """SELECT idx FROM entries_# entry WHERE idx >= ?1 AND idx < ?2 AND (
        NOT EXISTS (SELECT FROM bounds_# WHERE segment = ?3 AND shelf = entry.shelf
            AND time BETWEEN earliest AND latest AND id BETWEEN lowest AND highest)
        OR ?3 IS DISTINCT FROM (
            SELECT segment FROM shares_# WHERE tenant = entry.tenant AND last >= seq ORDER BY last, segment LIMIT 1))"""
    return _column(segments.query([number], sql, (span.start, span.stop, number)))


def _column(rows: Sequence[Row]) -> list[Any]:
    return [value for (value,) in rows]
