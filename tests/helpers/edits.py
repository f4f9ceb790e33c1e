"""Edits to the database of the five sample events, each with the entry and the reason that verification names."""

import pytest

from tallystick.log.search.index import exact_term

ONE = "WHERE idx = 1"
FORGET = "INSERT INTO terms_1 (terms_1, rowid, terms) VALUES ('delete', 1, '{}')"
COPY = "INSERT INTO entries_1 SELECT {}, randomblob(16), kind, received, 0, 1, item, shelf, time, salts, texts FROM entries_1 WHERE idx = 3"


def on_sqlite(*case):
    return pytest.param(*case, marks=pytest.mark.sqlite_only)


EDITS = [
    (f"UPDATE entries_1 SET texts = replace(texts, '9400', '1400') {ONE}", 1, "item hash"),
    (f"UPDATE entries_1 SET salts = zeroblob(length(salts)) {ONE}", 1, "item hash"),
    (f"UPDATE entries_1 SET salts = NULL, texts = NULL, shelf = 1 {ONE}", 1, "no erasure entry accounts"),
    (f"UPDATE entries_1 SET salts = x'00' {ONE}", 1, "no longer decodes"),
    (f"UPDATE entries_1 SET texts = CAST(x'ff' AS TEXT) {ONE}", 1, "no longer decodes"),
    (f"UPDATE entries_1 SET kind = 'note' {ONE}", 1, "no longer decodes"),
    (f"UPDATE entries_1 SET id = randomblob(16) {ONE}", 1, "its leaf was changed"),
    (f"UPDATE entries_1 SET received = received + 1 {ONE}", 1, "its leaf was changed"),
    (f"UPDATE entries_1 SET tenant = 7 {ONE}", 1, "its leaf was changed"),
    on_sqlite(f"UPDATE entries_1 SET id = 'text' {ONE}", 1, "no longer decodes"),
    on_sqlite(f"UPDATE entries_1 SET seq = 0.5 {ONE}", 1, "no longer decodes"),
    on_sqlite(f"UPDATE entries_1 SET salts = hex(salts) {ONE}", 1, "no longer decodes"),
    on_sqlite(f"UPDATE entries_1 SET time = 'late' {ONE}", 1, "wrong time or kind"),
    on_sqlite("UPDATE nodes_1 SET hashes = hex(substr(hashes, 1, 16)) WHERE idx = 2", 2, "node of the tree"),
    (f"DELETE FROM entries_1 {ONE}", 1, "missing"),
    ("DELETE FROM entries_1 WHERE idx = 4", 4, "missing"),
    (
        f"UPDATE entries_1 SET idx = 9 {ONE}; UPDATE entries_1 SET idx = 1 WHERE idx = 3; UPDATE entries_1 SET idx = 3 WHERE idx = 9",
        1,
        "its leaf was changed",
    ),
    (COPY.format(5), 5, "it was added"),
    on_sqlite(COPY.format(-1), -1, "no longer decodes"),
    (f"UPDATE entries_1 SET time = 0 {ONE}", 1, "wrong time or kind"),
    (f"UPDATE entries_1 SET shelf = 2 {ONE}", 1, "wrong time or kind"),
    on_sqlite(FORGET.format("morita"), 1, "search index"),
    on_sqlite(FORGET.format(exact_term("actor.id", "u-40")), 1, "search index"),
    on_sqlite("INSERT INTO terms_1 (rowid, terms) VALUES (2, 'planted')", 2, "search index"),
    on_sqlite("INSERT INTO terms_1 (rowid, terms) VALUES (77, 'planted')", 77, "no such entry"),
    on_sqlite("INSERT INTO terms_1 (terms_1) VALUES ('delete-all')", 0, "search index"),
    on_sqlite("UPDATE terms_1_data SET block = x'ffffffffffffffff' WHERE id > 10", None, "damaged"),
    (
        "UPDATE nodes_1 SET hashes = CAST(substr(hashes, 1, 32) || zeroblob(32) AS BLOB) WHERE idx = 1",
        1,
        "stored node",
    ),
    ("UPDATE nodes_1 SET hashes = zeroblob(32) WHERE idx = 2", 2, "stored node"),
    ("UPDATE nodes_1 SET hashes = substr(hashes, 1, 32) WHERE idx = 1", 1, "node of the tree"),
    ("UPDATE nodes_1 SET hashes = CAST(hashes || hashes AS BLOB) WHERE idx = 2", 2, "node of the tree"),
    ("DELETE FROM nodes_1 WHERE idx = 2", 2, "node of the tree"),
    ("INSERT INTO nodes_1 VALUES (7, zeroblob(32))", 7, "has nodes for it"),
    ("UPDATE tenants_1 SET group_id = CAST('other' AS BLOB) WHERE number = 2", 1, "tenant 2 was altered"),
    ("UPDATE tenants_1 SET size = 2 WHERE number = 1", 0, "tenant 1 was altered"),
    ("DELETE FROM tenants_1 WHERE number = 2", 1, "tenant 2 is missing"),
    ("INSERT INTO tenants_1 VALUES (9, x'61', 0, x'')", None, "tenant 9 was altered"),
    ("UPDATE logs SET head = json_set(head, '$.size', 4)", None, "checkpoint was altered"),
    ("UPDATE logs SET head = ''", None, "malformed"),
    on_sqlite(
        "DROP INDEX by_time_1; CREATE INDEX by_time_1 ON entries_1 (shelf, time) WHERE idx != 1", None, "by_time_1"
    ),
    on_sqlite("CREATE TRIGGER t AFTER INSERT ON entries_1 BEGIN SELECT 1; END", None, "layout was changed"),
    on_sqlite("CREATE VIRTUAL TABLE json_each USING fts4(value)", None, "layout was changed"),
    ("""UPDATE entries_1 SET texts = '{"action":"smuggled",' || substr(texts, 2)""", 0, "not as the log wrote"),
    ("DROP TABLE nodes_1", None, "nodes_1"),
]
