"""What an operator may do to the SQLite files of the folder `data` while servers write to them."""

import subprocess
from contextlib import closing, contextmanager

import apsw

HARMLESS_AT_ANY_MOMENT = ("rm data/log.db-wal data/log.db-shm", "rm data/log.db-wal", "rm data/log.db-shm")
# A write between the copy and the swap would be lost, so these are run between two commits.
HARMLESS_BETWEEN_COMMITS = (
    "cp -a data copy && rm -rf data && mv copy data",
    "mv data old && cp -a old copy && mv copy data && rm -r old",
    "mkdir copy && cp data/log.db* copy && rm data/log.db* && mv copy/log.db-wal copy/log.db data && rm -r copy",
)
# The first of each pair stops all writes, and the second undoes it. `older` is a copy that lacks the latest events.
UNTIL_UNDONE = (
    ("mv data/log.db* .", "mv log.db-* log.db data"),
    ("mv data newer", "mv newer data"),
    ("mv data newer && mv older data", "mv data older && mv newer data"),
)


def shell(folder, line):
    subprocess.run(line, shell=True, check=True, cwd=folder.parent)


@contextmanager
def between_commits(folder):
    with closing(apsw.Connection(str(folder / "log.db"))) as db:
        db.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
        db.set_busy_timeout(60_000)
        db.execute("BEGIN IMMEDIATE")
        yield
