"""Mishaps, for the tests of backups."""

from contextlib import contextmanager

import pytest

from tests.stores import cluster_of, database_of


def lose_database(folder):
    if url := database_of(folder):
        cluster_of(folder).sql(url, "DROP SCHEMA tallystick CASCADE")
    for path in folder.glob("log.db*"):
        path.unlink()


@contextmanager
def failing_at(owner, name, *, after=False):
    """Ctrl-C comes just before that function, or just after it."""
    function = getattr(owner, name)

    def interrupted(*arguments, **options):
        if after:
            function(*arguments, **options)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, interrupted)
        yield
