"""The embedded store: every log of an installation in one SQLite file."""

from tallystick.store.sqlite.store import SqliteStore

__all__ = ["SqliteStore"]
