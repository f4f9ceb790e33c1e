"""The translation of a Filter into SQL for PostgreSQL.

Each statement leaves the planner one good index, so the planner needs no statistics.
"""

from typing import NamedTuple

from tallystick.store import selection
from tallystick.store.postgres import terms
from tallystick.store.protocol import Filter
from tallystick.store.selection import Query, Where, index_range


class Selection(NamedTuple):
    """The plan for one search: the complete WHERE clause, and the matches themselves if they were cheap to find."""

    where: Where
    few: list[tuple[int, int]] | None  # The (time, index) of every match, or None if the caller must run `where`.


def select(query: Query, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False) -> Selection:
    """Plan a search.

    If the filter has ids, a short range of `received` or required terms, one query fetches the candidates by that
    condition and tests each against the whole filter. Unless there are too many candidates, that finds every match.
    """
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
    return Selection(where, [(time, index) for time, index, match in found if match] if len(found) <= limit else None)
