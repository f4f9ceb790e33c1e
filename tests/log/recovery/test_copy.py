import shutil

import pytest

from tallystick import Log
from tallystick.log.api import handle_of
from tallystick.log.recovery.copy import copy_log
from tallystick.store.sqlite import SqliteStore
from tests.helpers.support import EVENTS, exported

pytestmark = pytest.mark.sqlite_only


def test_a_copy_is_the_same_log(log, folder, receipts, tmp_path):
    first = log.append(EVENTS[0], idempotency_key="k")
    log.erase(actor="u-40", reason="r")
    shutil.copytree(folder / "keys", tmp_path / "copy/keys")
    target = SqliteStore(tmp_path / "copy/log.db", timeout=5)
    with handle_of(log).store.reading() as view:
        target.open_log("default", lambda make: copy_log(view, make()), may_be_empty=True)
    target.close()
    with Log(tmp_path / "copy") as copy:
        assert (exported(copy), copy.verify().entries) == (exported(log), 7)
        assert copy.append(EVENTS[0], idempotency_key="k") == first
