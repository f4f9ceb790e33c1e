"""One log's tables, read and written inside a transaction that the store has begun."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import apsw

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.entries import Entry
from tallystick.evidence.merkle import node_position
from tallystick.store.protocol import Filing, Filter, Span, Tenant
from tallystick.store.sqlite import rows, schema, selection

# Cutting one entry's terms out of the full-text index costs as much as rewriting those of some 500.
_REWRITES_PER_CUT = 500
_CUT_IN_PLACE = 200
_INDEXED_COLUMNS = {
    "by_id": ("id",),
    "by_seq": ("tenant", "seq"),
    "by_time": ("shelf", "time"),
    "by_tenant": ("tenant", "shelf", "time"),
}


class SqliteSnapshot:
    def __init__(self, db: apsw.Connection, log: int) -> None:
        self._db, self._log = db, log
        self._streams: set[apsw.Cursor] = set()

    def close(self) -> None:
        """End every unfinished query, each of which would keep this snapshot alive."""
        while self._streams:
            self._streams.pop().close(force=True)

    def head(self) -> tuple[bytes, bytes]:
        row = self._execute("SELECT CAST(head AS BLOB), CAST(seal AS BLOB) FROM logs WHERE number = #").get
        return (row[0] or b"", row[1] or b"") if row else (b"", b"")

    def end(self) -> int:
        return int(self._execute("SELECT coalesce(max(idx) + 1, 0) FROM entries_#").get)

    def node(self, level: int, number: int) -> bytes:
        digest = self._execute("SELECT hash FROM nodes_# WHERE position = ?", (node_position(level, number),)).get
        if not isinstance(digest, bytes):
            raise VerificationError("a node of the tree that covers it is missing", ((number + 1) << level) - 1)
        return digest

    def entry(self, index: int) -> Entry:
        row = self._execute(f"SELECT {rows.COLUMNS} FROM entries_# WHERE idx = ?", (index,)).get
        if row is None:
            raise VerificationError("it is missing from the database", index)
        return rows.unpack(row)

    def entries(self, start: int = 0) -> Iterator[Entry]:
        return self._entries("idx >= ? ORDER BY idx", start)

    def entries_of(self, tenant: int) -> Iterator[Entry]:
        return self._entries("tenant = ? ORDER BY seq", tenant)

    def tenant(self, key: int | str) -> Tenant | None:
        column, value = ("number", key) if isinstance(key, int) else ("group_id", key.encode())
        row = self._execute(f"SELECT * FROM tenants_# WHERE {column} = ?", (value,)).get
        return None if row is None else _tenant(row)

    def tenants(self) -> Iterator[Tenant]:
        return map(_tenant, self._stream("SELECT * FROM tenants_# ORDER BY number"))

    def find(self, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False) -> Iterator[Entry]:
        source, bindings = selection.select(self._execute, wanted, past, rising=rising)
        order = "time, idx" if rising else "time DESC, idx DESC"
        # Only indexes are sorted, so no value can reach a temporary file.
        for (index,) in self._stream(f"SELECT idx FROM {source} ORDER BY {order}", bindings):
            yield self.entry(index)

    def count(self, wanted: Filter) -> int:
        source, bindings = selection.select(self._execute, wanted)
        return int(self._execute(f"SELECT count(*) FROM {source}", bindings).get)

    def count_by_time(self, wanted: Filter, starts: range) -> list[int]:
        def during(start: int, end: int) -> Filter:
            return replace(wanted, time=(max(start, wanted.time[0]), min(end, wanted.time[1])))

        if not (wanted.required or wanted.excluded):  # Counting ranges of an index needs no sorting.
            return [self.count(during(start, start + starts.step)) for start in starts]
        source, bindings = selection.select(self._execute, during(starts.start, starts.stop))
        sql = f"SELECT (time - ?) / ?, count(*) FROM {source} GROUP BY 1"
        counts = dict(self._execute(sql, (starts.start, starts.step, *bindings)))
        return [counts.get(number, 0) for number in range(len(starts))]

    def requests(self, keys: Collection[bytes]) -> dict[bytes, Span]:
        return {key: Span(first, size) for key, first, size in self._look_up("requests", keys)}

    def signatures(self, keys: Collection[bytes]) -> set[bytes]:
        return {key for (key,) in self._look_up("signatures", keys)}

    def record(self, name: str) -> bytes | None:
        body: bytes | None = self._execute("SELECT CAST(body AS BLOB) FROM records_# WHERE name = ?", (name,)).get
        return body

    def records(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        sql = "SELECT CAST(name AS BLOB), CAST(body AS BLOB) FROM records_# WHERE name >= ? AND name < ? ORDER BY name"
        for name, body in self._stream(sql, (prefix, prefix + "\x7f")):
            yield name.decode(errors="replace"), body or b""

    def imports(self, fingerprint: bytes | None) -> list[Span]:
        found = self._stream("SELECT first, size FROM imports_# WHERE fingerprint IS ? ORDER BY first", (fingerprint,))
        return [Span(*row) for row in found]

    def filed_entries(self) -> Iterator[tuple[Entry, int, int]]:
        for row in self._stream(f"SELECT {rows.COLUMNS}, shelf, time FROM entries_# ORDER BY idx"):
            yield rows.unpack_exactly(row), row[-2], row[-1]

    def postings(self) -> Iterator[tuple[str, int]]:
        # Through MATCH, since a damaged index can list a term that a search would not reach.
        for term, index in self._stream(
            """SELECT CAST(term AS BLOB), terms_#.rowid FROM vocabulary_# CROSS JOIN terms_#
            WHERE terms_# MATCH '"' || replace(term, '"', '""') || '"'"""
        ):
            yield term.decode(errors="replace"), index

    def verify_layout(self) -> None:
        schema.verify_layout(self._db)

    def verify_indexes(self) -> None:
        for table in ("entries", "tenants", "terms"):
            findings = self._execute(f"PRAGMA integrity_check({table}_#)").fetchall()
            if findings != [("ok",)]:
                reason = f"an index of the database disagrees with its table: {quoted(findings[0][0])}"
                raise VerificationError(reason, self._first_unindexed())

    def _first_unindexed(self) -> int | None:
        lookups = (
            f"NOT EXISTS (SELECT 1 FROM entries_# INDEXED BY {index}_# WHERE "
            + " AND ".join(f"{column} = stored.{column}" for column in (*columns, "idx"))
            + ")"
            for index, columns in _INDEXED_COLUMNS.items()
        )
        sql = f"SELECT min(idx) FROM entries_# AS stored NOT INDEXED WHERE {' OR '.join(lookups)}"
        first: int | None = self._execute(sql).get
        return first

    def _look_up(self, table: str, keys: Collection[bytes]) -> list[Any]:
        sql = schema.numbered(f"SELECT * FROM {table}_# WHERE key = ?", self._log)
        return self._db.executemany(sql, [(key,) for key in keys]).fetchall()

    def _entries(self, condition: str, *bindings: int) -> Iterator[Entry]:
        return map(rows.unpack, self._stream(f"SELECT {rows.COLUMNS} FROM entries_# WHERE {condition}", bindings))

    def _execute(self, sql: str, bindings: Sequence[Any] = ()) -> apsw.Cursor:
        return self._db.execute(schema.numbered(sql, self._log), tuple(bindings))

    def _stream(self, sql: str, bindings: Sequence[Any] = ()) -> Iterator[Any]:
        cursor = self._execute(sql, bindings)
        self._streams.add(cursor)
        yield from cursor
        self._streams.discard(cursor)


class SqliteTransaction(SqliteSnapshot):
    _replaced = 0
    _index_needs_rewrite = False

    def set_head(self, signed: bytes, seal: bytes) -> None:
        self._execute("UPDATE logs SET head = ?, seal = ? WHERE number = #", (signed.decode(), seal))

    def add(self, entries: Sequence[tuple[Entry, Filing]], nodes: Sequence[bytes]) -> None:
        first = node_position(0, entries[0][0].leaf.index)
        try:
            self._execute_many(
                "INSERT INTO entries_# VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [
                    (*rows.pack_leaf(entry.leaf), filing.shelf, filing.time, *rows.pack_values(entry))
                    for entry, filing in entries
                ],
            )
            self._execute_many("INSERT INTO nodes_# VALUES (?, ?)", enumerate(nodes, first))
        except apsw.ConstraintError as error:
            raise VerificationError(f"the database holds rows that the log did not write: {error}") from None
        self._add_terms(entries)

    def replace(self, changes: Sequence[tuple[Entry, Filing, Filing]]) -> None:
        # FTS5 either cuts terms out in place or only marks them, for a rewrite to drop. The setting
        # lives in the file, so it is not trusted to be as it was left.
        self._replaced += len(changes)
        self._index_needs_rewrite = self._replaced > _CUT_IN_PLACE + self.end() // _REWRITES_PER_CUT
        self._execute(
            "INSERT INTO terms_# (terms_#, rank) VALUES ('secure-delete', ?)", (not self._index_needs_rewrite,)
        )
        self._execute_many(
            "INSERT INTO terms_# (terms_#, rowid, terms) VALUES ('delete', ?, ?)",
            [(entry.leaf.index, " ".join(old.terms)) for entry, old, _ in changes],
        )
        self._add_terms([(entry, new) for entry, _, new in changes])
        self._execute_many(
            "UPDATE entries_# SET shelf = ?, time = ?, salts = ?, texts = ? WHERE idx = ?",
            [(new.shelf, new.time, *rows.pack_values(entry), entry.leaf.index) for entry, _, new in changes],
        )
        # A file's fingerprint would confirm a guess at what the file held.
        self._execute_many(
            """UPDATE imports_# SET fingerprint = NULL WHERE fingerprint IS NOT NULL
            AND first = (SELECT max(first) FROM imports_# WHERE first <= ?1) AND ?1 < first + size""",
            [(entry.leaf.index,) for entry, _, _ in changes],
        )

    def finish_erasing(self) -> None:
        if self._index_needs_rewrite:
            self._execute("INSERT INTO terms_# (terms_#) VALUES ('optimize')")
        self._execute("UPDATE logs SET erasures = max(erasures, purged) + 1 WHERE number = #")

    def put_tenant(self, tenant: Tenant) -> None:
        self._execute(
            """INSERT INTO tenants_# VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (number) DO UPDATE SET group_id = ?2, size = ?3, seal = ?4""",
            (
                tenant.number,
                None if tenant.group is None else tenant.group.encode(),
                tenant.size,
                tenant.seal,
            ),
        )

    def put_requests(self, spans: Mapping[bytes, Span]) -> None:
        self._execute_many("INSERT INTO requests_# VALUES (?, ?, ?)", [(key, *span) for key, span in spans.items()])

    def put_signatures(self, keys: Collection[bytes]) -> None:
        self._execute_many("INSERT INTO signatures_# VALUES (?)", [(key,) for key in keys])

    def drop_signatures(self, below: bytes) -> None:
        self._execute("DELETE FROM signatures_# WHERE key < ?", (below,))

    def put_record(self, name: str, body: bytes | None) -> None:
        if body is None:
            self._execute("DELETE FROM records_# WHERE name = ?", (name,))
        else:
            self._execute("INSERT OR REPLACE INTO records_# VALUES (?, ?)", (name, body))

    def put_import(self, fingerprint: bytes, span: Span) -> None:
        self._execute("INSERT OR REPLACE INTO imports_# VALUES (?, ?, ?)", (*span, fingerprint))

    def _add_terms(self, entries: Sequence[tuple[Entry, Filing]]) -> None:
        self._execute_many(
            "INSERT INTO terms_# (rowid, terms) VALUES (?, ?)",
            [(entry.leaf.index, " ".join(filing.terms)) for entry, filing in entries],
        )

    def _execute_many(self, sql: str, bindings: Iterable[tuple[Any, ...]]) -> None:
        self._db.executemany(schema.numbered(sql, self._log), bindings)


def _tenant(row: tuple[Any, ...]) -> Tenant:
    try:
        number, group, size, seal = row
        return Tenant(number, None if group is None else group.decode(), size, bytes(seal))
    except (ValueError, TypeError, AttributeError):
        raise VerificationError(f"the record of tenant {quoted(row[0])} no longer decodes") from None
