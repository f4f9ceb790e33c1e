"""Mishaps for the tests of backups, and what is asked of a log after them."""

from contextlib import contextmanager

import pytest

from tallystick import Log
from tallystick.log.api import handle_of
from tallystick.log.state.settings import read_settings
from tests.helpers.stores import cluster_of, database_of
from tests.helpers.support import folder_bytes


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


def settings(folder):
    with Log(folder) as log, handle_of(log).store.reading() as view:
        return read_settings(view, handle_of(log).keys)


def is_forgotten(folder):
    contents = folder_bytes(folder).lower()
    return b"lindqvist" not in contents and b"9400.00" not in contents
