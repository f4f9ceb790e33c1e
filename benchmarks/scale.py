"""What one log costs in PostgreSQL, for docs/operations.md: `python -m benchmarks.scale [EVENTS]`."""

import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.events import events, write_events
from tallystick import Log
from tallystick.readers import EventFile
from tallystick.store.postgres.schema import SEGMENT
from tests.helpers.postgres import running_cluster


def seconds(work, times=1):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(times))


def measure(log, sql, file, size):
    def wal():
        return int(sql("SELECT pg_current_wal_lsn() - '0/0'")[0][0])

    start = wal()
    yield "Import", f"{size / seconds(lambda: log.import_files([EventFile(file)])):,.0f} events/s"
    written = wal() - start
    sql("VACUUM ANALYZE")
    [(stored,)] = sql("SELECT pg_database_size(current_database())")
    yield "Tables and indexes; WAL", f"{stored / size:,.0f}; {written / size:,.0f} bytes an event"
    pages = [
        seconds(lambda query=query: log.search(query), 21)
        for query in ("", "group.id:org-7", "actor.id:u-17", "invoice")
    ]
    yield "First page: all; a group; an actor; a common word", "; ".join(f"{1000 * page:.0f}" for page in pages) + " ms"
    yield "`verify`", f"{size / seconds(log.verify):,.0f} entries/s"
    erasing = seconds(lambda: log.erase(actor="u-17", reason="r"))
    yield "Erasing an actor who is in every segment", f"{erasing * SEGMENT / size:.1f} s a segment"
    more = events(10_000, seed=2)
    commits = [seconds(lambda n=n: log.append_many(itertools.islice(more, n)), 51) for n in (1, 100)]
    yield "A commit of 1 event; of 100", "; ".join(f"{1000 * commit:.1f}" for commit in commits) + " ms"


def main(size):
    settings = {"fsync": "on", "shared_buffers": "1GB", "max_wal_size": "8GB"}
    with running_cluster(**settings) as cluster, tempfile.TemporaryDirectory() as folder:
        url, file = cluster.new_database(), write_events(Path(folder, "events.jsonl"), size)
        print(f"| With {size:,} events | |\n|---|---|")
        with Log(Path(folder, "data"), database=url) as log:
            for work, figure in measure(log, lambda statement: cluster.sql(url, statement), file, size):
                print(f"| {work} | {figure} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 4 * SEGMENT)
