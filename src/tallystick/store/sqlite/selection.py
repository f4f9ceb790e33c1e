"""A Filter as SQL for SQLite, which is told which index to use."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tallystick.store import selection
from tallystick.store.protocol import Filter
from tallystick.store.selection import Query, Where, index_range, order
from tallystick.store.sqlite import blocks

_MATCHING = "SELECT rowid FROM terms_# WHERE terms_# MATCH ?"


class Selection:
    def __init__(
        self, query: Query, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False
    ) -> None:
        self._query, self._wanted, self._past, self._rising = query, wanted, past, rising
        self._span = span = index_range(query, wanted)
        self._expression = " AND ".join(map(_any_of, wanted.required))
        candidates: Sequence[int] = span
        if self._expression:
            probe = f"{_MATCHING} AND rowid >= ? AND rowid < ? LIMIT {selection.FEW + 1}"
            candidates = [index for (index,) in query(probe, (self._expression, span.start, span.stop))]
        self._few = candidates if len(candidates) <= selection.FEW and wanted.ids is None else None

    def source(self) -> tuple[str, list[Any]]:
        """`entries ... WHERE ...` and its bindings."""
        return self._source(self._few)

    def indexes(self, stream: Callable[[str, Sequence[Any]], Iterator[Any]]) -> Iterator[int]:
        """In order. Only numbers are sorted, so no value can reach a temporary file."""
        matches = self._few if self._expression and self._few else ()
        # What is excluded would be looked up again for each run of them.
        if len(matches) > blocks.ROWS_AT_ONCE and not (self._rising or self._wanted.excluded):
            return blocks.newest_first(self._query, matches, self._times)
        source, bindings = self.source()
        return (
            index for (index,) in stream(f"SELECT idx FROM {source} ORDER BY {order(rising=self._rising)}", bindings)
        )

    def _times(self, candidates: list[int]) -> list[Any]:
        source, bindings = self._source(candidates)
        return self._query(f"SELECT CAST(time AS INTEGER), idx FROM {source}", bindings)

    def _source(self, candidates: Sequence[int] | None) -> tuple[str, list[Any]]:
        where, wanted, span = Where(), self._wanted, self._span
        access = "NOT INDEXED"
        if isinstance(candidates, range):
            where.add("idx >= ? AND idx < ?", candidates.start, candidates.stop)
        elif candidates is not None:
            where.among("idx", candidates)
        else:
            index = "by_id" if wanted.ids is not None else "by_time" if wanted.tenants is None else "by_tenant"
            access = f"INDEXED BY {index}_#"
            where.add("+idx >= ? AND +idx < ?", span.start, span.stop)
            if self._expression:
                where.add(f"+idx IN ({_MATCHING})", self._expression)
        if wanted.excluded:
            where.add(f"idx NOT IN ({_MATCHING})", _any_of(wanted.excluded))
        where.listed(wanted, self._past, rising=self._rising)
        return f"entries_# {access} WHERE {where}", where.bindings


def _any_of(options: Sequence[Sequence[str]]) -> str:
    return "(" + " OR ".join("(" + " AND ".join(map(_phrase, terms)) + ")" for terms in options) + ")"


def _phrase(term: str) -> str:
    return '"' + term.removesuffix("*").replace('"', '""') + ('" *' if term.endswith("*") else '"')
