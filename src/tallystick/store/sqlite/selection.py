"""A Filter as SQL for SQLite, which is told which index to use."""

from collections.abc import Sequence
from typing import Any

from tallystick.store import selection
from tallystick.store.protocol import Filter
from tallystick.store.selection import Query, Where, index_range

_MATCHING = "SELECT rowid FROM terms_# WHERE terms_# MATCH ?"


def select(
    query: Query, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False
) -> tuple[str, list[Any]]:
    """Return `entries ... WHERE ...` and its bindings."""
    where, span = Where(), index_range(query, wanted)
    expression = " AND ".join(map(_any_of, wanted.required))
    candidates: Sequence[int] = span
    if expression:
        probe = f"{_MATCHING} AND rowid >= ? AND rowid < ? LIMIT {selection.FEW + 1}"
        candidates = [index for (index,) in query(probe, (expression, span.start, span.stop))]

    if len(candidates) <= selection.FEW and wanted.ids is None:
        access = "NOT INDEXED"
        where.among("idx", candidates) if expression else where.add("idx >= ? AND idx < ?", span.start, span.stop)
    else:
        index = "by_id" if wanted.ids is not None else "by_time" if wanted.tenants is None else "by_tenant"
        access = f"INDEXED BY {index}_#"
        where.add("+idx >= ? AND +idx < ?", span.start, span.stop)
        if expression:
            where.add(f"+idx IN ({_MATCHING})", expression)
    if wanted.excluded:
        where.add(f"idx NOT IN ({_MATCHING})", _any_of(wanted.excluded))
    where.listed(wanted, past, rising=rising)
    return f"entries_# {access} WHERE {where}", where.bindings


def _any_of(options: Sequence[Sequence[str]]) -> str:
    return "(" + " OR ".join("(" + " AND ".join(map(_phrase, terms)) + ")" for terms in options) + ")"


def _phrase(term: str) -> str:
    return '"' + term.removesuffix("*").replace('"', '""') + ('" *' if term.endswith("*") else '"')
