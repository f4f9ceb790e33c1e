"""The translation of a Filter into SQL for SQLite. Each statement names the index to use, or forbids any."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tallystick.store import selection
from tallystick.store.protocol import Filter
from tallystick.store.selection import Query, Where, index_range, order
from tallystick.store.sqlite import blocks

_MATCHING = "SELECT rowid FROM terms_# WHERE terms_# MATCH ?"


class Selection:
    """The plan for one search.

    The candidates are the entries in the filter's range of indexes that have its required terms. If there are at most
    `selection.FEW`, they are fetched by index and sorted. Otherwise, or if the filter gives ids, an index of the
    entries table drives the query, as it always does without `may_sort`.
    """

    def __init__(
        self,
        query: Query,
        wanted: Filter,
        past: tuple[int, int] | None = None,
        *,
        rising: bool = False,
        may_sort: bool = True,
    ) -> None:
        self._query, self._wanted, self._past, self._rising = query, wanted, past, rising
        self._span = span = index_range(query, wanted)
        self._expression = " AND ".join(map(_any_of, wanted.required))
        candidates: Sequence[int] = span
        if self._expression:
            probe = f"{_MATCHING} AND rowid >= ? AND rowid < ? LIMIT {selection.FEW + 1}"
            candidates = [index for (index,) in query(probe, (self._expression, span.start, span.stop))]
        self._few = candidates if may_sort and len(candidates) <= selection.FEW and wanted.ids is None else None

    def read_candidates(self) -> None:
        """Read the rows that would be sorted, to learn whether their pages are whole."""
        if self._few:
            self._times(list(self._few))

    def source(self) -> tuple[str, list[Any]]:
        """Return the SQL that follows FROM, including the WHERE clause, and its bindings."""
        return self._source(self._few)

    def indexes(self, stream: Callable[[str, Sequence[Any]], Iterator[Any]]) -> Iterator[int]:
        """Yield the matches' indexes in the search's order.

        Only times and indexes are sorted, so no value can reach a temporary file.
        """
        matches = self._few if self._expression and self._few else ()
        # `newest_first` is not used with excluded terms, since it would look them up again for each chunk of matches.
        if len(matches) > blocks.ROWS_AT_ONCE and not (self._rising or self._wanted.excluded):
            return blocks.newest_first(self._query, matches, self._times)
        source, bindings = self.source()
        return (
            index for (index,) in stream(f"SELECT idx FROM {source} ORDER BY {order(rising=self._rising)}", bindings)
        )

    def _times(self, candidates: list[int]) -> list[Any]:
        """Return the (time, index) of each of these candidates that matches."""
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
    """Return the FTS5 expression that matches an entry with all the terms of any one of the options."""
    return "(" + " OR ".join("(" + " AND ".join(map(_phrase, terms)) + ")" for terms in options) + ")"


def _phrase(term: str) -> str:
    return '"' + term.removesuffix("*").replace('"', '""') + ('" *' if term.endswith("*") else '"')
