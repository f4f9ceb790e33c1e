"""Running tests on either store.

A test that uses the `folder` fixture runs on SQLite, unless a marker says otherwise; pyproject.toml lists the markers.
With `pytest --store postgres`, every test that is not `sqlite_only` runs on PostgreSQL instead. The folder then has a
database of its own, to which `Log`, the command line and the helpers in `support` and `serving` are led.
"""

import re
from contextlib import contextmanager
from pathlib import Path

import pytest

from tallystick import Log

STORES = ["sqlite", "postgres"]

_databases = {}


def database_of(folder):
    """The folder's URL, or None if it is on SQLite."""
    return _databases.get(Path(folder).resolve(), (None, None))[1]


def cluster_of(folder):
    return _databases[Path(folder).resolve()][0]


def copy_database(folder, copy):
    """Give the copy of a closed log's folder a copy of its database."""
    if url := database_of(folder):
        cluster = cluster_of(folder)
        _databases[Path(copy).resolve()] = cluster, cluster.new_database(like=url)


@contextmanager
def kept_in(store, folder, request):
    """Within the block, the folder's logs are in that store."""
    if store == "sqlite":
        yield folder
        return
    cluster, opening = request.getfixturevalue("cluster"), Log.__init__
    url = cluster.new_database()

    def open_there(self, folder, **options):
        opening(self, folder, **options | {"database": options.get("database") or database_of(folder)})

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(_databases, folder.resolve(), (cluster, url))
        patch.setattr(Log, "__init__", open_there)
        yield folder
    cluster.drop_database(url)


def in_postgres_words(statements):
    """Translate into PostgreSQL's dialect the few SQLite idioms that tests of both stores use."""
    for theirs, ours in {
        r"x'([0-9a-f]*)'": r"'\\x\1'::bytea",
        r"zeroblob\((length\(\w+\)|\d+)\)": r"decode(repeat('00', \1), 'hex')",
        r"randomblob\(16\)": "uuid_send(gen_random_uuid())",
        r"CAST\(replace\(body, (.*?)\) AS BLOB\)": r"textsend(replace(encode(body, 'escape'), \1))",
        r"instr\(body, (.*?)\)\)": r"position(\1) IN body) > 0",
        "AS BLOB": "AS bytea",
        r"json_set\((\w+), '\$\.(\w+)', (\w+)\)": r"jsonb_set(\1::jsonb, '{\2}', '\3')",
        "salts, texts FROM entries_1 WHERE idx = 3": "salts, texts, terms FROM entries_1 WHERE idx = 3",
    }.items():
        statements = re.sub(theirs, ours, statements)
    return statements
