"""A search in PostgreSQL: the segments that may have matches, the SQL for each, and the merging of what they return.

Each statement leaves the planner one good index, so the planner needs no statistics.
"""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from tallystick.store import selection
from tallystick.store.postgres import summaries, terms
from tallystick.store.postgres.segments import AT_ONCE, Segments
from tallystick.store.postgres.session import batch_sizes, numbered
from tallystick.store.postgres.sieves import Sifter
from tallystick.store.protocol import Filter
from tallystick.store.selection import Where, index_range, order
from tallystick.store.tables import Row, during

Match = tuple[int, int]  # An entry's time and index.


class Selection:
    """One search, in a log that has this `end`. It runs as its results are asked for."""

    def __init__(
        self, segments: Segments, end: int, wanted: Filter, past: Match | None = None, *, rising: bool = False
    ) -> None:
        self._segments, self._wanted, self._past, self._rising = segments, wanted, past, rising
        self._end, self._newest = end, segments.newest(end)
        self._sifter = Sifter(segments, self._newest, wanted.required)
        self._span = index_range(self._query_by_index, replace(wanted, size=min(wanted.size, end)))

    def matches(self) -> Iterator[Match]:
        """Yield the matches in order. A segment is read only once one of its entries could be the next."""
        sign = 1 if self._rising else -1
        # Each item is a match with its sign. The last that was fetched from a segment also has the way to fetch more.
        heap: list[tuple[int, int, Iterator[list[Match]] | None]] = []

        def add(found: list[Match], more: Iterator[list[Match]] | None) -> None:
            for match in found:
                heapq.heappush(heap, (sign * match[0], sign * match[1], more if match is found[-1] else None))

        def read(numbers: list[int]) -> None:
            for number, found in self._few(numbers).items():
                if found is None:
                    add(next(batches := self._walk(number)), batches)
                else:
                    add(found, None)

        read(self._open())
        closed, wave = self._closed(), 1
        coming = next(closed, None)
        while heap or coming:
            if coming:
                span = self._segments.span(coming[1])
                if not heap or (sign * coming[0], sign * span[0 if self._rising else -1]) < heap[0][:2]:
                    read(list(islice(self._sifted(chain([coming], closed)), wave)))
                    coming, wave = next(closed, None), min(2 * wave, AT_ONCE)
                    continue
            time, index, more = heapq.heappop(heap)
            yield sign * time, sign * index
            if more:
                add(next(more, []), more)

    def count(self, starts: range | None = None) -> Counter[int]:
        """Return how many matches there are in each step of `starts`, by its number, or else in all, under 0."""
        counts = Counter[int]()
        where = self._where(self._past)
        if self._wanted.required:  # Order does not matter here, so the index of terms can help.
            terms.candidates(where, self._wanted.required)
        sql = f"SELECT 0, count(*) FROM @ WHERE {where}"
        if starts:
            sql = f"SELECT (time - {starts.start:d}) / {starts.step:d}, count(*) FROM @ WHERE {where} GROUP BY 1"
        remaining = iter([*self._open(), *self._sifted(self._closed())])
        while numbers := list(islice(remaining, AT_ONCE)):
            few = self._few(numbers)
            for found in filter(None, few.values()):
                counts.update((time - starts.start) // starts.step if starts else 0 for time, _ in found)
            if many := [number for number, found in few.items() if found is None]:
                for rows in self._segments.each(many, sql, where.bindings).values():
                    counts.update(dict(rows))
        return counts

    def _open(self) -> list[int]:
        """Return the newest segment, if the search reaches it."""
        return [self._newest] if self._span and self._segments.newest(self._span.stop) == self._newest else []

    def _closed(self) -> Iterator[tuple[int, int]]:
        segments, wanted = self._segments, self._wanted
        if self._past:
            wanted = during(wanted, *((self._past[0], 2**62) if self._rising else (-(2**62), self._past[0] + 1)))
        if numbers := segments.closed_in(self._span, self._end):
            yield from summaries.matching(segments.session, wanted, numbers, rising=self._rising)

    def _sifted(self, closed: Iterable[tuple[int, int]]) -> Iterator[int]:
        return (number for _, number in closed if self._sifter.may_match(number))

    def _few(self, numbers: Sequence[int]) -> dict[int, list[Match] | None]:
        """Return all the matches of each segment if they are cheap to find, and otherwise None.

        If the filter has ids, a short range of `received` or required terms, the candidates are fetched by that
        condition and each is tested against the whole filter. Unless there are too many, that finds every match.
        """
        wanted, narrow, limit = self._wanted, Where(), selection.FEW
        if wanted.ids is not None:
            narrow.ids(wanted.ids)
            limit = len(wanted.ids)
        elif wanted.received is not None and len(self._span) <= limit:
            narrow.add("idx >= ? AND idx < ?", self._span.start, self._span.stop)
        elif wanted.required:
            terms.candidates(narrow, wanted.required)
        if not (narrow.bindings and numbers):
            return dict.fromkeys([] if wanted.ids is not None else numbers)  # An empty list of ids matches nothing.
        where = self._where(self._past)
        sql = f"""SELECT CASE WHEN count(*) <= {limit}
                THEN coalesce(array_agg(ARRAY[time, idx]) FILTER (WHERE fits), '{{}}') END
            FROM (SELECT time, idx, {where} AS fits FROM @ WHERE {narrow} LIMIT {limit + 1}) candidates"""
        found = self._segments.each(numbers, sql, [*where.bindings, *narrow.bindings])
        return {number: None if few is None else list(map(tuple, few)) for number, [(few,)] in found.items()}

    def _walk(self, number: int) -> Iterator[list[Match]]:
        """Yield a segment's matches in order, in batches, from its index of times."""
        past = self._past
        for limit in batch_sizes():
            where = self._where(past)
            # The index has each category's entries apart. Only times and indexes are read, and they are sorted here.
            ordered = f"SELECT time, idx FROM @ WHERE {numbered(str(where))} AND shelf = {{}} "
            ordered += f"ORDER BY {order(rising=self._rising)} LIMIT {limit}"
            sql = " UNION ALL ".join(f"({ordered.format(int(shelf))})" for shelf in set(self._wanted.categories))
            rows = self._segments.each([number], sql, where.bindings)[number] if sql else []
            found = sorted(rows, reverse=not self._rising)[:limit]
            yield found
            if len(found) < limit:
                return
            past = found[-1]

    def _where(self, past: Match | None) -> Where:
        where, wanted = Where(), self._wanted
        where.listed(wanted, past, rising=self._rising)
        where.add("+idx >= ? AND +idx < ?", self._span.start, self._span.stop)
        if wanted.required:
            terms.exactly(where, wanted.required)
        if wanted.excluded:
            terms.exactly(where, [wanted.excluded], negated=True)
        return where

    def _query_by_index(self, sql: str, bindings: Sequence[Any]) -> list[Row]:
        return self._segments.query([bindings[0] // self._segments.size], sql, bindings)
