"""An application's own database, on SQLite or PostgreSQL, and what reaches the log from it."""

import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import psycopg
import pytest

from tallystick.capture.relay import relay_once
from tallystick.capture.source import connected

EXAMPLES = Path(__file__).parents[2] / "examples"
VENDORS = ["sqlite", "postgresql"]


def only_on(vendor):
    return pytest.mark.parametrize("application", [vendor], indirect=True)


class Application:
    def __init__(self, vendor, url):
        self.vendor, self.url, self.path = vendor, url, Path(url.removeprefix("sqlite:///"))

    @classmethod
    @contextmanager
    def made(cls, vendor, folder, request):
        if vendor == "sqlite":
            (folder / "app.db").touch()
            yield cls(vendor, f"sqlite:///{folder / 'app.db'}")
            return
        cluster = request.getfixturevalue("cluster")
        yield cls(vendor, url := cluster.new_database())
        cluster.drop_database(url)

    def connect(self):
        """Connect as any other program would, with no help from Tallystick."""
        if self.vendor == "sqlite":
            return closing(sqlite3.connect(self.path, isolation_level=None, timeout=30))
        return psycopg.connect(self.url, autocommit=True)

    def sql(self, *statements):
        with self.connect() as db:
            cursors = [db.execute(statement) for statement in statements]
            return cursors[-1].fetchall() if cursors[-1].description else []

    def deliver(self, log, *, obey_forget=False):
        """Run a relay once, and return the values of the events that it added, without their times and keys."""
        start = log.checkpoint()["size"]
        with connected(self.url) as source:
            relay_once(source, log, obey_forget=obey_forget)
        noise = ("created", "metadata.outbox_id", "metadata.database_role")
        return [{name: text for name, text in one.values.items() if name not in noise} for one in in_order(log, start)]


def in_order(log, start=0):
    return sorted((event for event in log.scan() if event.index >= start), key=lambda event: event.index)


def summary(events, *names):
    return [tuple(event.get(name) for name in ("action", *names)) for event in events]


def replay(log, name):
    """Return the table that the log's changes add up to, by key. Each change must start from the one before."""
    rows = {}
    for values in (event.values for event in in_order(log) if event.values.get("target.type") == name):
        sides = {"old": {}, "new": {}, "hidden": {}}
        for attribute in (attribute for attribute in values if attribute.startswith("changes.")):
            column, _, side = attribute.removeprefix("changes.").rpartition(".")
            sides[side][column] = values[attribute]
        if crud := values.get("crud"):
            assert (values["target.id"] in rows) == (crud != "c"), values
            row = rows.pop(values["target.id"], {})
            assert all(row.get(column) == sides["old"].get(column) for column in sides["old"] | sides["new"]), values
            if crud != "d":
                rows[values["target.id"]] = {k: v for k, v in row.items() if k not in sides["old"]} | sides["new"]
    return rows
