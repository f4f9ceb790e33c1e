"""The shared store: every log of an installation in one PostgreSQL schema, for any number of servers."""

from tallystick.store.postgres.store import PostgresStore

__all__ = ["PostgresStore"]
