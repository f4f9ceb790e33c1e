"""Running tests on either store.

A test that uses the `folder` fixture runs on SQLite. Those in ON_BOTH also run on PostgreSQL, and with
`pytest --store postgres` all of them do instead: the folder then has a database of its own, to which
`Log`, the command line and the helpers in `support` and `serving` are led.
"""

import re
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path

import pytest

from tallystick import Log

STORES = ["sqlite", "postgres"]

ON_BOTH = [
    "store/test_contract.py::*",
    "faults/test_campaign.py::*",
    "test_promises.py::test_[15]_*",
    "log/test_deputy.py::test_each_*",
    "log/test_erasing.py::*group*",
    "cli/test_commands.py::*verify*",
    "cli/test_restoring.py::test_on_either_store_*",
]

# These are about SQLite's own file, or copy it with the folder. tests/store/postgres has their counterparts.
ONLY_ON_SQLITE = [
    "store/test_sqlite*.py::*",
    "faults/test_sqlite_file.py::*",
    "log/test_folder.py::*",
    "log/test_copying.py::*",
    "log/test_migrating.py::*",
    "log/test_auditing.py::test_an_edit_shows?*terms_1*",
    "log/test_auditing.py::test_an_edit_shows?*CREATE *",
    "log/test_auditing.py::test_an_edit_shows?*-- SQLite*",
    "log/test_auditing.py::test_an_edit_shows?*--1-*",
    "log/test_auditing.py::test_an_entry_cut_out_of_an_sql_index_shows*",
    "log/test_auditing.py::test_words_that_are_stored_but_cannot_be_reached_show*",
    "log/test_auditing.py::test_planner_statistics_are_no_tampering*",
    "log/test_auditing.py::test_a_planted_trigger_does_not_run*",
    "test_promises.py::test_2_a_whole_log_rebuilt*",
    "test_promises.py::test_4_erasure_is_real*",
    "cli/test_witness.py::test_a_rollback_and_then_a_fork*",
    "cli/test_commands.py::test_where_the_log_is*",
    "cli/test_restoring.py::*new_folder*",
    "cli/test_remembering.py::test_a_log_that_is_behind*",
    "cli/test_remembering.py::test_a_fork_*",
    "cli/test_restoring.py::test_a_lost_key_*",
    "cli/test_backups.py::test_a_backup_can_be_checked*",
    "cli/test_restoring.py::test_a_backup_from_before_a_break*",
    "cli/test_remembering.py::test_a_server_that_was_left_running*",
    "cli/test_remembering.py::test_another_logs_memory*",
]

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
    """The few of SQLite's idioms that tests of either store use."""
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


def is_among(patterns, node):
    name = re.sub(r"^(.*/)?tests/", "", node.nodeid)
    return any(fnmatch(name, pattern) for pattern in patterns)
