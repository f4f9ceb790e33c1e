"""What a team would use instead: one table with the same durability and the same ways to search, and no proofs.

Like the log, it finds an event by id, by time, by group and time, by actor, by target and by any word. It checks
nothing of an event, and does not overwrite what it deletes.
"""

import os
import sys
import time
from datetime import datetime
from itertools import islice
from pathlib import Path

import apsw
import msgspec

from tallystick.store.sqlite.connections import BULK_CACHE_KIB

BATCH = 2000

_INDEXES = """
    CREATE UNIQUE INDEX by_id ON events (id);
    CREATE INDEX by_time ON events (time);
    CREATE INDEX by_group ON events (group_id, time);
    CREATE INDEX by_actor ON events (actor_id);
    CREATE INDEX by_target ON events (target_id);
"""


def row(line):
    """(id, received, time, group, actor, target, body, words) of an event in JSON."""
    event = msgspec.json.decode(line)
    actor, group, target = event["actor"], event["group"], event["target"]
    texts = (event["action"], event["description"], event["source_ip"])
    words = " ".join((*texts, *actor.values(), *group.values(), *target.values(), *event["fields"].values()))
    created = int(datetime.fromisoformat(event["created"]).timestamp() * 1000)
    received = time.time_ns() // 1_000_000
    new_id = received.to_bytes(6) + os.urandom(10)  # As the log's are, so that its index grows at the end too.
    return new_id, received, created, group["id"], actor["id"], target["id"], line.decode().rstrip(), words


class PlainSqlite:
    def __init__(self, path):
        self.db = apsw.Connection(str(path))
        self.db.execute(
            f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -{BULK_CACHE_KIB};
            PRAGMA temp_store = MEMORY;
            CREATE TABLE events (number INTEGER PRIMARY KEY, id BLOB NOT NULL, received INTEGER NOT NULL,
                time INTEGER NOT NULL, group_id TEXT, actor_id TEXT, target_id TEXT, body TEXT NOT NULL) STRICT;
            {_INDEXES}
            CREATE VIRTUAL TABLE words USING fts5(text, content='', columnsize=0, detail=none, tokenize=ascii)"""
        ).fetchall()
        self.size = 0

    def append(self, lines):
        """In one transaction."""
        rows = map(row, lines)
        with self.db:
            while batch := list(enumerate(islice(rows, BATCH), self.size)):
                self.db.executemany(
                    "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)", [(number, *new[:7]) for number, new in batch]
                )
                self.db.executemany(
                    "INSERT INTO words (rowid, text) VALUES (?, ?)", [(number, new[7]) for number, new in batch]
                )
                self.size += len(batch)

    def close(self):
        self.db.close()


class PlainPostgres:
    def __init__(self, url):
        import psycopg

        self.db = psycopg.connect(url)
        self.db.execute(
            f"""CREATE TABLE events (number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, id bytea NOT NULL,
                received bigint NOT NULL, time bigint NOT NULL, group_id text, actor_id text, target_id text,
                body text NOT NULL, words tsvector NOT NULL);
            {_INDEXES}
            CREATE INDEX by_word ON events USING gin (words)"""
        )
        self.db.commit()
        self.size = 0

    def append(self, lines):
        """With COPY, in one transaction. Splitting the words here is quicker than `to_tsvector`."""
        columns = "id, received, time, group_id, actor_id, target_id, body, words"
        with self.db.cursor().copy(f"COPY events ({columns}) FROM STDIN") as copy:
            for new in map(row, lines):
                copy.write_row((*new[:7], new[7].lower().translate(_SPACED)))
                self.size += 1
        self.db.commit()

    def close(self):
        self.db.close()


_SPACED = {code: " " for code in range(128) if not chr(code).isalnum()}

if __name__ == "__main__":
    database, path = sys.argv[1:]
    table = PlainPostgres(database) if database.startswith("postgresql://") else PlainSqlite(database)
    with Path(path).open("rb") as file:
        table.append(file)
    table.close()
