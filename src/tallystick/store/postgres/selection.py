"""A Filter as SQL for PostgreSQL. Each statement leaves the planner one good index, so it needs no statistics."""

from typing import NamedTuple

from tallystick.store import selection
from tallystick.store.postgres import terms
from tallystick.store.protocol import Filter
from tallystick.store.selection import Query, Where, index_range


class Selection(NamedTuple):
    where: Where
    few: list[tuple[int, int]] | None  # The time and index of every match, if one look at a few rows found them.


def select(query: Query, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False) -> Selection:
    where, span = Where(), index_range(query, wanted)
    where.listed(wanted, past, rising=rising)
    where.add("+idx >= ? AND +idx < ?", span.start, span.stop)
    if wanted.required:
        terms.exactly(where, wanted.required)
    if wanted.excluded:
        terms.exactly(where, [wanted.excluded], negated=True)

    narrow, limit = Where(), selection.FEW
    if wanted.ids is not None:
        narrow.ids(wanted.ids)
        limit = len(wanted.ids)
    elif wanted.received is not None and len(span) <= limit:
        narrow.add("idx >= ? AND idx < ?", span.start, span.stop)
    elif wanted.required:
        terms.candidates(narrow, wanted.required)
    else:
        return Selection(where, None)
    sql = f"SELECT time, idx, {where} FROM entries_# WHERE {narrow} LIMIT {limit + 1}"
    found = query(sql, [*where.bindings, *narrow.bindings])
    return Selection(where, [(time, index) for time, index, holds in found if holds] if len(found) <= limit else None)
