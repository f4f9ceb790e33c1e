"""The snapshot of one log in PostgreSQL. Round trips are costly, so it reads ahead where it can foresee a request."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.merkle import completing_leaf
from tallystick.model.batches import chunks
from tallystick.store.postgres import checking, sieves, summaries, terms
from tallystick.store.postgres.segments import AT_ONCE, Segments, array, end_in, waves
from tallystick.store.postgres.selection import Selection
from tallystick.store.postgres.session import Session, batch_sizes
from tallystick.store.protocol import Filter, Place
from tallystick.store.tables import Row, SqlSnapshot, during, found_entry

# A batch leaves out the values of a large entry, which `_whole` fetches separately. That bounds a batch's memory.
_IS_LARGE = "greatest(octet_length(salts), octet_length(texts)) > 16384"
_BATCHED = f"""idx, id, textsend(kind), received, tenant, seq, item, CASE WHEN NOT {_IS_LARGE} THEN salts END,
    CASE WHEN NOT {_IS_LARGE} THEN textsend(texts) END, shelf, time, {_IS_LARGE}"""
_PLACES = "SELECT seq, idx, id FROM @ WHERE tenant = ?"
_LISTED_AT_ONCE = 4  # A tenant's indexes are listed for this many segments at a time.
_READ_AHEAD = 256
_MAX_UNPROVED = 2048
_MAX_NODES = 100_000


class Begun(NamedTuple):
    """An open transaction, with what it read from the log's row in `logs`."""

    session: Session
    head: bytes
    mac: bytes
    segment: int  # How many entries a segment of this log has.


@dataclass
class Hints:
    """Places in the log, which a store carries from one transaction to the next. A wrong one only costs time."""

    newest: tuple[int, int] = (0, 1)  # The number and the size of the last segment seen, where `end` looks first.
    last_written: int = 0  # The last entry at this store's latest commit.


class PostgresSnapshot(SqlSnapshot):
    """The `Snapshot` of one log in PostgreSQL. It calls `begin` at its first use, to open the transaction."""

    _AS_BYTES = "textsend({})"

    def __init__(self, begin: Callable[[], Begun], hints: Hints, end: int | None = None) -> None:
        self._begin, self._hints, self._end = begin, hints, end
        self._begun: Begun | None = None
        self._own_segments: Segments | None = None
        self._is_unwanted: Callable[[], bool] | None = None
        self._nodes: dict[int, bytes] = {}
        self._unproved: deque[int] = deque(maxlen=_MAX_UNPROVED)  # Entries read since nodes were last fetched.
        self._ahead: dict[int, Row] = {}  # Rows that were read ahead, by index.
        self._next: int | None = None  # A request for this index means that entries are being read in order.

    @property
    def _log(self) -> Begun:
        if self._begun is None:
            self._begun = self._begin()
        return self._begun

    @property
    def _session(self) -> Session:
        session = self._log.session
        session.is_unwanted = self._is_unwanted
        return session

    @property
    def _segments(self) -> Segments:
        session = self._session
        if self._own_segments is None:
            self._own_segments = Segments(session, self._log.segment)
        return self._own_segments

    def give_up_when(self, is_unwanted: Callable[[], bool]) -> None:
        self._is_unwanted = is_unwanted

    def head(self) -> tuple[bytes, bytes]:
        return self._log.head, self._log.mac

    def end(self) -> int:
        if self._end is None:
            self._end = self._query(end_in(*self._hints.newest))[0][0] or self._segments.find_end()
            self._hints.newest = max(self._segments.newest(self._end), 0), self._log.segment
        return self._end

    def entries_at(self, indexes: Iterable[int]) -> Iterator[Entry]:
        remaining = iter(indexes)
        for size in batch_sizes():
            batch = list(islice(remaining, size))
            if not batch:
                return
            found = self._fetch(batch)
            for index in batch:
                try:
                    yield found_entry(self._whole(found[index]) if index in found else None, index)
                except VerificationError as error:
                    self._skip(index, error)

    def entries_of(self, tenant: int) -> Iterator[Entry]:
        def indexes() -> Iterator[int]:
            sql = "SELECT ARRAY(SELECT idx FROM @ WHERE tenant = ? ORDER BY seq)"
            for numbers in waves(self._segments_of(tenant, -(2**63)), _LISTED_AT_ONCE):
                for [(listed,)] in self._segments.each(numbers, sql, (tenant,)).values():
                    yield from listed

        return self.entries_at(indexes())

    def places_of(self, tenant: int, start: int, limit: int) -> list[Place]:
        found: list[Row] = []
        for numbers in waves(self._segments_of(tenant, start)):
            sql = f"{_PLACES} AND seq >= ? ORDER BY seq LIMIT {limit - len(found):d}"
            found += sorted(chain.from_iterable(self._segments.each(numbers, sql, (tenant, start)).values()))
            if len(found) >= limit:
                break
        return [Place(seq, index, entry_id.hex()) for seq, index, entry_id in found[:limit]]

    def places_at(self, tenant: int, seqs: Sequence[int]) -> dict[int, Place]:
        newest, found = self._segments.newest(self.end()), {}
        closed = summaries.with_seqs(self._session, tenant, seqs) if newest > 0 else []
        for numbers in chunks([*closed, newest] if newest >= 0 else [], AT_ONCE):
            listed = self._segments.each(numbers, f"{_PLACES} AND seq = ANY (?::bigint[])", (tenant, array(seqs)))
            for seq, index, entry_id in chain.from_iterable(listed.values()):
                found[seq] = Place(seq, index, entry_id.hex())
        return found

    def last_of(self, tenant: int) -> Entry | None:
        newest = self._segments.newest(self.end())
        closed = summaries.last_of(self._session, tenant) if newest > 0 else ()
        sql = "SELECT idx FROM @ WHERE tenant = ? ORDER BY seq DESC LIMIT 1"
        for number in chain([newest] if newest >= 0 else [], closed):
            for (index,) in self._segments.each([number], sql, (tenant,))[number]:
                return self.entry(index)
        return None

    def _segments_of(self, tenant: int, start: int) -> Iterator[int]:
        """Yield the segments that may have entries of the tenant from the seq `start` on, in order."""
        newest = self._segments.newest(self.end())
        if newest > 0:
            yield from (number for number in summaries.of_tenant(self._session, tenant, start) if number < newest)
        if newest >= 0:
            yield newest

    def find(self, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False) -> Iterator[Entry]:
        found = Selection(self._segments, self.end(), wanted, past, rising=rising).matches()
        return self.entries_at(index for _, index in found)

    def count(self, wanted: Filter) -> int:
        return Selection(self._segments, self.end(), wanted).count()[0]

    def count_by_time(self, wanted: Filter, starts: range) -> list[int]:
        counts = Selection(self._segments, self.end(), during(wanted, starts.start, starts.stop)).count(starts)
        return [counts[number] for number in range(len(starts))]

    def postings(self) -> Iterator[tuple[str, int]]:
        return self._postings(None)

    def postings_in(self, span: range, terms: Collection[str]) -> set[tuple[str, int]]:
        return set(self._postings(span))

    def unlisted(self, span: range) -> list[int]:
        # This covers the summaries and sieves. Only a check of a whole segment can make the planner use each index.
        segments, hidden = self._segments, list[int]()
        for number in segments.closed_in(span, self.end()):
            whole = segments.span(number)
            part = range(max(span.start, whole.start), min(span.stop, whole.stop))
            hidden += summaries.left_out(segments, number, part)
            hidden += sieves.left_out(segments, number, self._postings(part))
        return sorted(set(hidden))

    def _postings(self, span: range | None) -> Iterator[tuple[str, int]]:
        # These terms come from the rows, not from the GIN index. `verify_indexes` shows that the index has the same.
        columns = "idx, CASE WHEN overflow IS NULL AND length(terms) < 1000 THEN tsvector_to_array(terms) END"
        for index, row_terms in chain.from_iterable(self._segments.between(columns, span)):
            if row_terms is None:
                whole = self._segments.at("tsvector_to_array(terms), overflow", [index])
                row_terms = [term for row in whole for term in terms.unpack(*row)]
            for term in row_terms:
                yield term, index

    def verify_layout(self) -> None:
        checking.verify_layout(self._session, self._log.segment)

    def verify_indexes(self) -> None:
        checking.verify_indexes(self._session, self._log.segment)

    def _query(self, sql: str, bindings: Sequence[Any] = ()) -> list[Row]:
        return self._session.query(sql, bindings)

    def _stream(self, sql: str, bindings: Sequence[Any] = ()) -> Iterator[Row]:
        return chain.from_iterable(self._session.stream(sql, bindings))

    def _look_up(self, table: str, keys: Collection[bytes]) -> list[Row]:
        return self._query(f"SELECT * FROM {table} WHERE key = ANY (?::bytea[])", (list(keys),))

    def _rows_in(self, start: int | None, stop: int | None) -> Iterator[Row]:
        span = None if start is None else range(start, self.end() if stop is None else stop)
        for batch in self._segments.between(_BATCHED, span):
            self._unproved.extend(row[0] for row in batch)
            yield from map(self._whole, batch)

    def _entry_row(self, index: int) -> Row | None:
        if index not in self._ahead:
            self._ahead = self._fetch(range(index, index + (_READ_AHEAD if index == self._next else 1)))
        self._next = index + 1
        return self._whole(self._ahead[index]) if index in self._ahead else None

    def _fetch(self, indexes: Iterable[int]) -> dict[int, Row]:
        found = {row[0]: row for row in self._segments.at(_BATCHED, indexes)}
        self._unproved.extend(found)
        return found

    def _whole(self, row: Row) -> Row:
        """Return a row of a batch with its values, fetching them if they were left out for their size."""
        if not row[-1]:
            return row
        return next(self._segments.at(self._entry_columns, row[:1]), row)

    def nodes_of(self, index: int) -> object:
        """Return an entry's stored nodes, and prefetch those that are likely to be asked for next.

        A caller that asks for one node goes on to the tree's right edge, or to proofs of the entries just read.
        """
        if index not in self._nodes:
            if len(self._nodes) > _MAX_NODES:
                self._nodes.clear()
            wanted = {index, *_proof_nodes(set(self._unproved), self.end())} - self._nodes.keys()
            self._unproved.clear()
            sql = "SELECT idx, hashes FROM nodes_# WHERE idx = ANY (?::bigint[])"
            self._nodes.update(self._query(sql, (array(wanted),)))
        return self._nodes.get(index)


def _proof_nodes(numbers: set[int], size: int) -> Iterator[int]:
    """Yield the indexes of the rows of `nodes_#` that have the tree's right edge and the proofs of these leaves.

    That includes the nodes on the way up from each leaf, as well as their siblings.
    """
    for level in range(size.bit_length()):
        complete = size >> level
        for number in {*numbers, *(number ^ 1 for number in numbers), *([complete - 1] if complete & 1 else [])}:
            if 0 <= number < complete:
                yield completing_leaf(level, number)
        numbers = {number >> 1 for number in numbers}
