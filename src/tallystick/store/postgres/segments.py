"""Reading a log's segments a few at a time, so that no transaction plans or locks more than it needs.

PostgreSQL keeps a lock on each table and index that a statement was planned for until the transaction ends, and by
default has room for only some thousands. So a transaction keeps the locks of its first few segments, and gives back
those of the others after each statement.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

from tallystick.store.postgres import schema
from tallystick.store.postgres.session import Session, batch_sizes, numbered
from tallystick.store.tables import Row

T = TypeVar("T")

AT_ONCE = 16  # The most segments in one statement.
_KEPT = 8


def waves(items: Iterable[T], most: int = AT_ONCE) -> Iterator[list[T]]:
    """Yield the items in lists that double in length from one, since the first few segments are often enough."""
    remaining, size = iter(items), 1
    while wave := list(islice(remaining, size)):
        yield wave
        size = min(2 * size, most)


class Segments:
    """The segments of one log, as one transaction sees them."""

    def __init__(self, session: Session, size: int) -> None:
        self.session, self.size = session, size
        self._locked: set[int] = set()

    def newest(self, end: int) -> int:
        """Return the number of the last segment of a log that has this end, or -1 if it is empty."""
        return (end - 1) // self.size

    def span(self, number: int) -> range:
        return range(number * self.size, (number + 1) * self.size)

    def closed_in(self, span: range, end: int) -> range:
        """Return the numbers of the segments that have these indexes, but for the last of a log that has this end."""
        return range(span.start // self.size, min(self.newest(span.stop) + 1, self.newest(end))) if span else range(0)

    def query(self, numbers: Collection[int], sql: str, bindings: Sequence[Any] = ()) -> list[Row]:
        """Run a query that reads only these segments."""
        if len(locked := self._locked.union(numbers)) > _KEPT:
            return self.session.query_briefly(sql, bindings)
        self._locked = locked
        return self.session.query(sql, bindings)

    def each(self, numbers: Sequence[int], sql: str, bindings: Sequence[Any] = ()) -> dict[int, list[Row]]:
        """Run a query on each of a few segments, in one statement, and return the rows of each, in no certain order.

        In the query, @ stands for the segment. A condition on `idx` would tempt the planner to the wrong index.
        """
        sql, found = numbered(sql), {number: list[Row]() for number in numbers}
        parts = [
            f"SELECT *, {number} FROM ({sql.replace('FROM @', f'FROM {schema.segment_name(number)}')}) part"
            for number in numbers
        ]
        for row in self.query(numbers, " UNION ALL ".join(parts), bindings):
            found[row[-1]].append(row[:-1])
        return found

    def at(self, columns: str, indexes: Iterable[int]) -> Iterator[Row]:
        """Yield these columns of the rows that have these indexes."""
        by_segment: dict[int, list[int]] = {}
        for index in indexes:
            by_segment.setdefault(index // self.size, []).append(index)
        sql, remaining = f"SELECT {columns} FROM entries_# WHERE idx = ANY (?::bigint[])", iter(by_segment)
        while numbers := list(islice(remaining, AT_ONCE)):
            yield from self.query(numbers, sql, (array(index for number in numbers for index in by_segment[number]),))

    def between(self, columns: str, span: range | None) -> Iterator[list[Row]]:
        """Yield these columns, `idx` first, of the rows in `span` or else of all rows, in batches and in order."""
        wanted = range(2**63 - 1) if span is None else span
        numbers: Sequence[int] = range(wanted.start // self.size, self.newest(wanted.stop) + 1)
        if len(numbers) > AT_ONCE:  # One planted row far beyond the end must not make this try billions.
            numbers = [number for number in schema.segments(self.session) if number in numbers]
        sql = f"SELECT {columns} FROM entries_# WHERE idx >= ? AND idx < ? ORDER BY idx LIMIT ?"
        limits = batch_sizes()
        for number in numbers:
            start, stop = max(wanted.start, number * self.size), min(wanted.stop, (number + 1) * self.size)
            while start < stop:
                batch = self.query([number], sql, (start, stop, limit := next(limits)))
                yield batch
                start = batch[-1][0] + 1 if len(batch) == limit else stop

    def find_end(self) -> int:
        """Return the log's end, by looking in the segments from the last one back."""
        for number in reversed(schema.segments(self.session)):
            span = self.span(number)
            sql = "SELECT max(idx) + 1 FROM entries_# WHERE idx >= ? AND idx < ?"
            if end := self.query([number], sql, (span.start, span.stop))[0][0]:
                return int(end)
        return 0


def end_in(number: int, size: int) -> str:
    """Return a query for the log's end, which gives NULL unless this is its last segment and has that size."""
    return f"""SELECT max(idx) + 1 FROM entries_# WHERE idx >= {number * size:d} AND idx < {(number + 1) * size:d}
        AND EXISTS (SELECT FROM logs WHERE number = # AND segment = {size:d})
        AND to_regclass('{schema.segment_name(number + 1)}') IS NULL"""


def array(numbers: Iterable[int]) -> str:
    """Return the numbers as the text of a PostgreSQL array."""
    return "{" + ",".join(map(str, numbers)) + "}"
