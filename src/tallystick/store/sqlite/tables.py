"""The snapshot and the transaction on one log's SQLite tables. The store begins and ends the SQL transaction."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, groupby, islice
from typing import Any

import apsw
import msgspec

from tallystick.errors import DatabaseDamaged, StorageError, VerificationError
from tallystick.evidence.entries import Entry
from tallystick.model.batches import chunks
from tallystick.store import rows
from tallystick.store.background import Background
from tallystick.store.failures import ABANDONED, damaged, foreign_rows, wrong_index
from tallystick.store.protocol import Filter, IndexRecord, Packed, split_terms
from tallystick.store.sqlite import blocks, schema, segments
from tallystick.store.sqlite.connections import BULK_CACHE_KIB, CACHE_KIB
from tallystick.store.sqlite.rewriting import Rewriter
from tallystick.store.sqlite.selection import Selection
from tallystick.store.tables import MISSING, Row, SqlSnapshot, SqlTransaction, during, places

# Cutting one entry's terms out of the full-text index costs as much as rewriting the terms of some 500 entries.
_REWRITES_PER_CUT = 500
_CUT_IN_PLACE = 200  # An erasure of up to this many entries never rewrites the index.
_ROWS_AT_ONCE = 2000
_VALUES_IN_AN_INSERT = 4000  # The statement then stays under 16 KiB. APSW compiles a longer one anew each time.
_WORTH_A_THREAD = 500  # `add` stores this many entries or more on the background thread.
_WORTH_A_SCAN = 10_000  # The terms of fewer entries are looked up. A scan makes SQLite read the schema again.
# These errors are translated at once, since a reader may go on after one.
_OF_DAMAGE = (apsw.CorruptError, apsw.SQLError)
_STEPS_BETWEEN_LOOKS = 200_000  # A few milliseconds of a statement. Each look needs the GIL.
_ENTRY_COLUMNS = "id, kind, received, tenant, seq, item, shelf, time, salts, texts"
_INDEXED_COLUMNS = {
    "by_id": ("id",),
    "by_seq": ("tenant", "seq"),
    "by_time": ("shelf", "time"),
    "by_tenant": ("tenant", "shelf", "time"),
}


class SqliteSnapshot(SqlSnapshot):
    """The `Snapshot` of one log in SQLite."""

    _AS_BYTES = "CAST({} AS BLOB)"

    def __init__(self, db: apsw.Connection, log: int) -> None:
        self._db, self._log = db, log
        self._streams: set[apsw.Cursor] = set()
        self._background = Background()
        self._is_unwanted: Callable[[], bool] | None = None

    def close(self) -> None:
        """End every unfinished query, each of which would keep this snapshot alive."""
        while self._streams:
            self._streams.pop().close(force=True)
        if self._is_unwanted:
            self._db.set_progress_handler(None)

    def give_up_when(self, is_unwanted: Callable[[], bool]) -> None:
        self._is_unwanted = is_unwanted
        self._db.set_progress_handler(self._check_wanted, _STEPS_BETWEEN_LOOKS)

    def head(self) -> tuple[bytes, bytes]:
        row = self._execute("SELECT CAST(head AS BLOB), CAST(seal AS BLOB) FROM logs WHERE number = #").get
        return (row[0] or b"", row[1] or b"") if row else (b"", b"")

    def end(self) -> int:
        return int(self._execute("SELECT coalesce(max(idx) + 1, 0) FROM entries_#").get)

    def entries_at(self, indexes: Iterable[int]) -> Iterator[Entry]:
        return map(self.entry, indexes) if self._damaged is None else self._decoded(self._each_row(indexes))

    def entries_of(self, tenant: int) -> Iterator[Entry]:
        if self._damaged is None:
            return super().entries_of(tenant)
        listed = self._stream("SELECT idx FROM entries_# INDEXED BY by_seq_# WHERE tenant = ? ORDER BY seq", (tenant,))
        return self.entries_at(index for (index,) in listed)

    def find(self, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False) -> Iterator[Entry]:
        # A plan that sorts rows would end at a damaged page of the table, which a walk along an index never reads.
        may_sort = self._damaged is None or self._are_readable(wanted)
        return self.entries_at(
            Selection(self._query, wanted, past, rising=rising, may_sort=may_sort).indexes(self._stream)
        )

    def count(self, wanted: Filter) -> int:
        source, bindings = Selection(self._query, wanted).source()
        return int(self._execute(f"SELECT count(*) FROM {source}", bindings).get)

    def count_by_time(self, wanted: Filter, starts: range) -> list[int]:
        if not (wanted.required or wanted.excluded):  # Counting ranges of an index needs no sorting.
            return [self.count(during(wanted, start, start + starts.step)) for start in starts]
        source, bindings = Selection(self._query, during(wanted, starts.start, starts.stop)).source()
        sql = f"SELECT (time - ?) / ?, count(*) FROM {source} GROUP BY 1"
        counts = dict(self._execute(sql, (starts.start, starts.step, *bindings)))
        return [counts.get(number, 0) for number in range(len(starts))]

    def postings(self) -> Iterator[tuple[str, int]]:
        # Each term is looked up with MATCH, since a damaged index can list a term that a search would not reach.
        for term, index in self._stream(
            """SELECT CAST(term AS BLOB), terms_#.rowid FROM vocabulary_# CROSS JOIN terms_#
            WHERE terms_# MATCH '"' || replace(term, '"', '""') || '"'"""
        ):
            yield term.decode(errors="replace"), index

    def postings_by_term(self) -> Iterator[tuple[bytes, list[int]]]:
        if self.end() < _WORTH_A_SCAN or not segments.is_regular(self._query, self._stream):
            return super().postings_by_term()
        return segments.scan(self._query, self._stream_runs)

    def postings_in(self, span: range, terms: Collection[str]) -> set[tuple[str, int]]:
        sql = """SELECT value, terms_#.rowid FROM json_each(?) CROSS JOIN terms_#
            WHERE terms_# MATCH '"' || value || '"' AND terms_#.rowid >= ? AND terms_#.rowid < ?"""
        return set(self._query(sql, (msgspec.json.encode(list(terms)).decode(), span.start, span.stop)))

    def unlisted(self, span: range) -> list[int]:
        lookups = (
            f"NOT EXISTS (SELECT 1 FROM entries_# INDEXED BY {index}_# WHERE "
            + " AND ".join(f"{column} = stored.{column}" for column in (*columns, "idx"))
            + ")"
            for index, columns in _INDEXED_COLUMNS.items()
        )
        is_hidden = " OR ".join([*lookups, f"time > (SELECT latest FROM blocks_# WHERE number = idx / {blocks.SIZE})"])
        sql = f"SELECT idx FROM entries_# AS stored NOT INDEXED WHERE idx >= ? AND idx < ? AND ({is_hidden})"
        return [index for (index,) in self._query(f"{sql} LIMIT {_ROWS_AT_ONCE}", (span.start, span.stop))]

    def verify_layout(self) -> None:
        schema.verify_layout(self._db)

    def verify_indexes(self) -> None:
        for table in ("entries", "tenants", "terms", "requests", "signatures", "records", "imports"):
            findings = self._query(f"PRAGMA integrity_check({table}_#)")
            if findings != [("ok",)]:
                raise wrong_index(str(findings[0][0]), min(self.unlisted(range(self.end())), default=None))
        if (first := blocks.first_wrong(self._query, self.end())) is not None:
            raise wrong_index("the latest time in a block of entries", first)

    def _are_readable(self, wanted: Filter) -> bool:
        """Return whether a search can read the rows that it would sort."""
        try:
            Selection(self._query, wanted).read_candidates()
        except DatabaseDamaged:
            return False
        return True

    def _rows_from(self, start: int, stop: int | None = None) -> Iterator[Row]:
        try:
            for row in super()._rows_from(start, stop):
                start = row[0] + 1
                yield row
        except DatabaseDamaged:
            if self._damaged is None:
                raise
            # A scan ends at a damaged page, but a look-up still reaches the pages behind it.
            yield from self._each_row(range(start, self.end() if stop is None else stop))

    def _each_row(self, indexes: Iterable[int]) -> Iterator[Row]:
        for index in indexes:
            try:
                row, reason = self._entry_row(index), MISSING
            except DatabaseDamaged:
                row, reason = None, "the page of the database that holds it is damaged"
            if row is None:
                self._skip(index, VerificationError(reason, index))
            else:
                yield row

    def _look_up(self, table: str, keys: Collection[bytes]) -> list[Row]:
        return [
            row
            for run in chunks(list(keys), _ROWS_AT_ONCE)
            for row in self._query(f"SELECT * FROM {table} WHERE key IN {places(len(run))}", run)
        ]

    def nodes_of(self, index: int) -> object:
        return self._execute("SELECT hashes FROM nodes_# WHERE idx = ?", (index,)).get

    def nodes_in(self, span: range) -> list[object]:
        # Each row is looked up as a proof would, since a scan can reach rows that a look-up in a damaged table cannot.
        sql = "SELECT (SELECT hashes FROM nodes_# WHERE idx = value) FROM json_each(?)"
        return [nodes for (nodes,) in self._query(sql, (msgspec.json.encode(list(span)).decode(),))]

    def _entry_row(self, index: int) -> Row | None:
        row: Row | None = self._execute(f"SELECT {self._entry_columns} FROM entries_# WHERE idx = ?", (index,)).get
        return row

    def _query(self, sql: str, bindings: Sequence[Any] = ()) -> list[Row]:
        try:
            return self._execute(sql, bindings).fetchall()
        except _OF_DAMAGE as error:
            raise damaged(self._db.filename, error) from None

    def _check_wanted(self) -> bool:
        """Raise if the snapshot was given up. Otherwise return False, which tells SQLite to go on."""
        if self._is_unwanted and self._is_unwanted():
            raise StorageError(ABANDONED)
        return False

    def _execute(self, sql: str, bindings: Sequence[Any] = ()) -> apsw.Cursor:
        self._check_wanted()
        self._background.wait()
        try:
            return self._db.execute(schema.numbered(sql, self._log), tuple(bindings))
        except _OF_DAMAGE as error:
            raise damaged(self._db.filename, error) from None

    def _stream_runs(self, sql: str, bindings: Sequence[Any]) -> Iterator[list[Any]]:
        """Yield the values of a result with one column, many at a time."""
        cursor = self._execute(sql, bindings)
        self._streams.add(cursor)
        try:
            while values := list(chain.from_iterable(islice(cursor, _ROWS_AT_ONCE))):
                yield values
        except _OF_DAMAGE as error:
            raise damaged(self._db.filename, error) from None
        self._streams.discard(cursor)

    def _stream(self, sql: str, bindings: Sequence[Any] = ()) -> Iterator[Any]:
        cursor = self._execute(sql, bindings)
        self._streams.add(cursor)
        try:
            for row in cursor:
                yield row
                self._background.wait()
        except _OF_DAMAGE as error:
            raise damaged(self._db.filename, error) from None
        self._streams.discard(cursor)


class SqliteTransaction(SqliteSnapshot, SqlTransaction):
    """The `Transaction` on one log in SQLite. A background thread stores large batches of entries."""

    _replaced = _expected_erasing = 0
    _index_needs_rewrite = False

    def stamp(self) -> object:
        # While both are the same, SQLite itself answers from the pages that it has cached.
        return getattr(self._db, "cache", object()), self._execute("PRAGMA data_version").get

    def _tenant_rows(self, groups: Sequence[bytes]) -> Iterable[Row]:
        # The result comes as one row of JSON, since each row that SQLite returns has to wait for the GIL again.
        sql = f"""SELECT json_group_array(json_array(number, hex(group_id), size, hex(seal)))
            FROM tenants_# WHERE group_id IN {places(len(groups))}"""
        found = msgspec.json.decode(self._execute(sql, groups).get)
        return ((number, bytes.fromhex(group), size, bytes.fromhex(mac)) for number, group, size, mac in found)

    def add(self, entries: Sequence[Packed], nodes: Sequence[bytes]) -> None:
        # An import goes at the pace of the background thread, so that is left only the statements.
        first, end = entries[0][0], entries[-1][0] + 1
        entry_rows, node_rows = [entry[1:-1] for entry in entries], list(zip(nodes, strict=True))
        term_rows = [(entry[0], entry[-1]) for entry in entries]

        def write() -> None:
            self._append("entries_#", _ENTRY_COLUMNS, first, entry_rows)
            self._append("nodes_#", "hashes", first, node_rows)
            blocks.update(self._query, range(first - first % blocks.SIZE, end, blocks.SIZE), end)
            self._insert("terms_# (rowid, terms)", term_rows)

        self._background.wait()
        if len(entries) < _WORTH_A_THREAD:
            write()
        else:
            self._execute(f"PRAGMA cache_size = -{BULK_CACHE_KIB}")
            self._background.start(write)

    def close(self) -> None:
        """Wait for the background thread, and raise if it could not store its rows. The store commits after this."""
        try:
            self._background.finish()
        finally:
            super().close()
            if self._background.was_used:
                self._db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")

    def expect_erasing(self, entries: int) -> None:
        self._expected_erasing = entries

    def replace(self, changes: Sequence[tuple[Entry, IndexRecord, IndexRecord]]) -> None:
        # FTS5 either cuts deleted terms out in place, or only marks them for the purge's rewrite to drop.
        # That setting is stored in the file, where anybody may have changed it, so it is set each time.
        self._replaced += len(changes)
        most_to_cut = _CUT_IN_PLACE + self.end() // _REWRITES_PER_CUT
        self._index_needs_rewrite = max(self._replaced, self._expected_erasing) > most_to_cut
        self._execute(
            "INSERT INTO terms_# (terms_#, rank) VALUES ('secure-delete', ?)", (not self._index_needs_rewrite,)
        )
        # Only the terms that an entry loses are deleted: those that it keeps are the common ones, which cost most to
        # cut. FTS5 counts the whole row as deleted all the same, so each row is inserted again, with any new terms.
        terms = [(entry.leaf.index, split_terms(old.terms), split_terms(new.terms)) for entry, old, new in changes]
        self._change(
            "INSERT INTO terms_# (terms_#, rowid, terms) VALUES ('delete', ?, ?)",
            [(index, b" ".join(old - new)) for index, old, new in terms],
        )
        self._insert("terms_# (rowid, terms)", [(index, b" ".join(new - old)) for index, old, new in terms])
        # Rows are deleted and inserted again, since SQLite merges pages that a deletion empties but an update does not.
        self._change("DELETE FROM entries_# WHERE idx = ?", [(entry.leaf.index,) for entry, _, _ in changes])
        self._insert("entries_#", [rows.pack(entry, new)[:-1] for entry, _, new in changes])
        redated = [entry.leaf.index for entry, old, new in changes if old.time != new.time]
        blocks.update(self._query, redated, self.end())
        # A file's fingerprint would confirm a guess at the erased values that the file contained.
        self._change(
            """UPDATE imports_# SET fingerprint = NULL WHERE fingerprint IS NOT NULL
            AND first = (SELECT max(first) FROM imports_# WHERE first <= ?1) AND ?1 < first + size""",
            [(entry.leaf.index,) for entry, _, _ in changes],
        )

    def finish_erasing(self) -> None:
        if self._index_needs_rewrite:
            self._background.wait()
            Rewriter(self._db, self._log).note_marks()
        self._execute("UPDATE logs SET erasures = max(erasures, purged) + 1 WHERE number = #")
        self._execute("PRAGMA incremental_vacuum").fetchall()

    def _append(self, table: str, columns: str, first: int, new: Sequence[Row]) -> None:
        """Insert rows with consecutive indexes from `first`, and check that no foreign row lies beyond them.

        Only the first row is given its index, and SQLite numbers the rest. With explicit indexes, it would journal each
        page that the statement changes.
        """
        self._insert(table, [(first, *new[0])])
        if len(new) > 1:
            self._insert(f"{table} ({columns})", new[1:])
        if self._db.last_insert_rowid() != first + len(new) - 1:
            raise foreign_rows(f"{schema.numbered(table, self._log)} goes on past entry {first}")

    def _change(self, sql: str, bindings: Iterable[Row]) -> None:
        self._background.wait()
        self._db.executemany(schema.numbered(sql, self._log), bindings)

    def _insert(self, table: str, new: Sequence[Row]) -> None:
        """Insert rows, many to a statement.

        SQLite runs a whole statement without the GIL, and FTS5 makes one segment of it.
        """
        width = len(new[0]) if new else 1
        try:
            if len(new) == 1:
                self._change(_insert_into(table, width, 1), new)
                return
            for size, runs in groupby(chunks(new, _VALUES_IN_AN_INSERT // width), len):
                self._change(_insert_into(table, width, size), map(tuple, map(chain.from_iterable, runs)))
        except apsw.ConstraintError as error:
            raise foreign_rows(error) from None


@lru_cache(maxsize=16)
def _insert_into(table: str, width: int, count: int) -> str:
    # FAIL can spare SQLite a journal for the statement. The whole transaction is rolled back anyway.
    return f"INSERT OR FAIL INTO {table} VALUES {','.join([places(width)] * count)}"
