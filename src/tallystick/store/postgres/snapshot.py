"""The snapshot of one log in PostgreSQL. Round trips are costly, so it reads ahead where it can foresee a request."""

from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.merkle import completing_leaf
from tallystick.store.postgres import checking, terms
from tallystick.store.postgres.selection import select
from tallystick.store.postgres.session import Session, batch_sizes
from tallystick.store.protocol import Filter
from tallystick.store.selection import Where, order
from tallystick.store.tables import Row, SqlSnapshot, during, found_entry

# A batch leaves out the values of a large entry, which `_whole` fetches separately. That bounds a batch's memory.
_IS_LARGE = "greatest(octet_length(salts), octet_length(texts)) > 16384"
_BATCHED = f"""idx, id, textsend(kind), received, tenant, seq, item, CASE WHEN NOT {_IS_LARGE} THEN salts END,
    CASE WHEN NOT {_IS_LARGE} THEN textsend(texts) END, shelf, time, {_IS_LARGE}"""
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
    """Indexes of entries, which a store carries from one transaction to the next. A wrong one only costs time."""

    # The last entry seen. Looking for the log's end from here avoids reading, and waiting for, every segment.
    last_seen: int = 0
    last_written: int = 0  # The last entry at this store's latest commit.


def end_from(index: int) -> str:
    """Return a query for the log's end that looks only from `index` on, and gives NULL if no entry is there."""
    return f"SELECT max(idx) + 1 FROM entries_# WHERE idx >= {index:d}"


def array(numbers: Iterable[int]) -> str:
    """Return the numbers as the text of a PostgreSQL array."""
    return "{" + ",".join(map(str, numbers)) + "}"


class PostgresSnapshot(SqlSnapshot):
    """The `Snapshot` of one log in PostgreSQL. It calls `begin` at its first use, to open the transaction."""

    _AS_BYTES = "textsend({})"

    def __init__(self, begin: Callable[[], Begun], hints: Hints, end: int | None = None) -> None:
        self._begin, self._hints, self._end = begin, hints, end
        self._begun: Begun | None = None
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

    def give_up_when(self, is_unwanted: Callable[[], bool]) -> None:
        self._is_unwanted = is_unwanted

    def head(self) -> tuple[bytes, bytes]:
        return self._log.head, self._log.mac

    def end(self) -> int:
        if self._end is None:
            self._end = self._query(end_from(self._hints.last_seen))[0][0] or self._query(end_from(0))[0][0] or 0
            self._hints.last_seen = max(self._end - 1, 0)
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

    def find(self, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False) -> Iterator[Entry]:
        where, few = select(self._query, wanted, past, rising=rising)
        # Only indexes are sorted, so no value can reach a temporary file.
        sql = f"SELECT time, idx FROM entries_# WHERE {where} ORDER BY {order(rising=rising)}"
        found = self._stream(sql, where.bindings) if few is None else sorted(few, reverse=not rising)
        return self.entries_at(index for _, index in found)

    def count(self, wanted: Filter) -> int:
        where, few = select(self._query, wanted)
        if few is not None:
            return len(few)
        return int(self._query(f"SELECT count(*) FROM {_all_of(where, wanted)}", where.bindings)[0][0])

    def count_by_time(self, wanted: Filter, starts: range) -> list[int]:
        where, few = select(self._query, during(wanted, starts.start, starts.stop))
        counts: dict[int, int] = Counter((time - starts.start) // starts.step for time, _ in few or ())
        if few is None:
            sql = f"SELECT (time - ?) / ?, count(*) FROM {_all_of(where, wanted)} GROUP BY 1"
            counts = dict(self._query(sql, (starts.start, starts.step, *where.bindings)))
        return [counts.get(number, 0) for number in range(len(starts))]

    def postings(self) -> Iterator[tuple[str, int]]:
        return self._postings("")

    def postings_in(self, span: range, terms: Collection[str]) -> set[tuple[str, int]]:
        return set(self._postings(f"WHERE idx >= {span.start:d} AND idx < {span.stop:d}"))

    def unlisted(self, span: range) -> list[int]:
        return []  # Only a check of a whole segment can make the planner use each index.

    def _postings(self, where: str) -> Iterator[tuple[str, int]]:
        # These terms come from the rows, not from the GIN index. `verify_indexes` shows that the index has the same.
        sql = f"""SELECT idx, CASE WHEN overflow IS NULL AND length(terms) < 1000 THEN tsvector_to_array(terms) END
            FROM entries_# {where}"""
        for index, row_terms in self._stream(sql):
            if row_terms is None:
                sql = "SELECT tsvector_to_array(terms), overflow FROM entries_# WHERE idx = ?"
                row_terms = [term for row in self._query(sql, (index,)) for term in terms.unpack(*row)]
            for term in row_terms:
                yield term, index

    def verify_layout(self) -> None:
        checking.verify_layout(self._session, self._log.segment)

    def verify_indexes(self) -> None:
        checking.verify_indexes(self._session)

    def _query(self, sql: str, bindings: Sequence[Any] = ()) -> list[Row]:
        return self._session.query(sql, bindings)

    def _stream(self, sql: str, bindings: Sequence[Any] = ()) -> Iterator[Row]:
        return chain.from_iterable(self._session.stream(sql, bindings))

    def _look_up(self, table: str, keys: Collection[bytes]) -> list[Row]:
        return self._query(f"SELECT * FROM {table} WHERE key = ANY (?::bytea[])", (list(keys),))

    def _entry_rows(self, clauses: str, *bindings: int) -> Iterator[Row]:
        for batch in self._session.stream(f"SELECT {_BATCHED} FROM entries_# {clauses}", bindings):
            self._unproved.extend(row[0] for row in batch)
            yield from map(self._whole, batch)

    def _entry_row(self, index: int) -> Row | None:
        if index not in self._ahead:
            self._ahead = self._fetch(range(index, index + (_READ_AHEAD if index == self._next else 1)))
        self._next = index + 1
        return self._whole(self._ahead[index]) if index in self._ahead else None

    def _fetch(self, indexes: Iterable[int]) -> dict[int, Row]:
        sql = f"SELECT {_BATCHED} FROM entries_# WHERE idx = ANY (?::bigint[])"
        found = {row[0]: row for row in self._query(sql, (array(indexes),))}
        self._unproved.extend(found)
        return found

    def _whole(self, row: Row) -> Row:
        """Return a row of a batch with its values, fetching them if they were left out for their size."""
        if not row[-1]:
            return row
        return next(iter(self._query(f"SELECT {self._entry_columns} FROM entries_# WHERE idx = ?", row[:1])), row)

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


def _all_of(where: Where, wanted: Filter) -> str:
    """Return the SQL that follows FROM in a count. Order does not matter there, so the index of terms can help."""
    if wanted.required:
        terms.candidates(where, wanted.required)
    return f"entries_# WHERE {where}"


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
