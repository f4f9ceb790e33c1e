import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallystick.schemes.digest_set import TreeOptions, digest_path
from tallystick.schemes.digest_set._parallel import CHUNK, hash_each


@pytest.fixture
def large_files(make_tree):
    folder = make_tree({f"f{n}": bytes([n]) * CHUNK for n in range(8)})
    return folder, digest_path(folder, tree=TreeOptions(jobs=1))


def test_large_files_are_hashed_at_the_same_time():
    together = threading.Barrier(3, timeout=30)

    def hash_one(item, turn):
        turn.check(CHUNK)
        together.wait()
        return item * 2

    assert hash_each(range(6), hash_one, 3) == [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize(("error", "in_caller"), [(OSError, False), (OSError, True), (KeyboardInterrupt, True)])
def test_a_failure_stops_the_other_thread_in_mid_file(error, in_caller):
    caller, before, together = threading.current_thread(), threading.enumerate(), threading.Barrier(2, timeout=30)

    def endless(item, turn):
        turn.check(CHUNK)
        together.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise error
        while True:
            turn.check(CHUNK)

    with pytest.raises(error):
        hash_each(range(9), endless, 2)
    assert set(threading.enumerate()) <= set(before)


def test_callers_with_threads(large_files):
    folder, expected = large_files
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: digest_path(folder, tree=TreeOptions(jobs=3)), range(8))) == [expected] * 8


def test_where_no_thread_can_start(large_files, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    folder, expected = large_files
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert digest_path(folder, tree=TreeOptions(jobs=3)) == expected


def test_a_script_without_a_main_guard_runs_once(large_files, tmp_path):
    folder, expected = large_files
    (tmp_path / "script.py").write_text(
        "import atexit, multiprocessing, sys\n"
        "from tallystick.schemes.digest_set import *\n"
        "multiprocessing.set_start_method('spawn')\n"
        "def show(): print(digest_path(sys.argv[1], tree=TreeOptions(jobs=3)))\n"
        "show()\n"
        "atexit.register(show)\n"
    )
    output = subprocess.check_output([sys.executable, tmp_path / "script.py", folder], text=True, timeout=60)
    assert output == f"{expected}\n" * 2
