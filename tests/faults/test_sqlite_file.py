"""Processes killed and disks filled, for real."""

import random
import shutil
import subprocess
import sys
import time

import pytest

from tallystick import Log
from tests.helpers.support import folder_bytes, python, require

pytestmark = pytest.mark.sqlite_only

WORKER = """
for n in range(10_000):
    person = f'person{sys.argv[2]}x{n}x'
    events = [{'action': 'a', 'actor.id': person, 'group.id': f'g{k % 3}'} for k in range(1 + n % 20)]
    os.write(1, ''.join(f'appended {receipt.id}\\n' for receipt in log.append_many(events)).encode())
    if n % 2:
        log.erase(actor=person, reason='r', wait=60)
        os.write(1, f'erased {person}\\n'.encode())
"""


def test_kill_9_during_appends_and_erasures_loses_nothing_acknowledged(folder):
    chance, acknowledged, checkpoint = random.Random(9), [], None
    for attempt in range(8):
        children = [python(WORKER, folder, f"{attempt}{name}") for name in "ab"]
        for child in children:
            acknowledged += [child.stdout.readline().split() for _ in range(4)]
        for child in children:
            time.sleep(chance.uniform(0, 0.1))
            child.kill()
        for child in children:
            with child:
                acknowledged += map(str.split, child.stdout)
            assert child.returncode == -9
        with Log(folder) as log:
            log.verify(since=checkpoint)
            checkpoint, events, on_disk = log.checkpoint(), list(log.scan()), folder_bytes(folder)
        assert {name for what, name in acknowledged if what == "appended"} <= {event.id for event in events}
        assert not [name for what, name in acknowledged if what == "erased" and name.encode() in on_disk]


@pytest.mark.parametrize(("step", "survives"), [("set_head", True), ("purge", False)])
def test_an_erasure_killed_midway_is_undone_or_finished_on_restart(log, folder, receipts, step, survives):
    log.close()
    script = f"""
from tallystick.store.sqlite.store import SqliteStore, SqliteTransaction
SqliteStore.{step} = SqliteTransaction.{step} = lambda *arguments: os.kill(os.getpid(), 9)
log.erase(containing='Lindqvist', reason='r')
"""
    with python(script, folder) as child:
        assert child.wait() == -9
    assert b"Lindqvist" in folder_bytes(folder)
    with Log(folder) as restarted:
        assert (b"lindqvist" in folder_bytes(folder).lower()) == survives
        assert restarted.verify().erasures == (not survives)


FILL = """
done = 0
try:
    while done < 5000:
        log.append({'action': 'a', 'description': os.urandom(2000).hex()})
        done += 1
except StorageError as error:
    print(error)
make_room()
assert log.verify().entries == done > 0
log.append({'action': 'after'})
assert log.verify().entries == done + 1
"""


def test_a_file_that_cannot_grow_is_a_clean_error(folder):
    script = """
import resource
def limit(size): resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
def make_room(): limit(resource.RLIM_INFINITY)
limit(500_000)
"""
    child = python(script + FILL, folder)
    assert ("disk full" in child.communicate()[0], child.returncode) == (True, 0)


def test_a_full_disk_is_a_clean_error(tmp_path):
    mount = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs -o size=2m small "$0" && exec "$@"',
        tmp_path,
    ]
    if not shutil.which("unshare") or subprocess.run([*mount, "true"], capture_output=True).returncode:
        pytest.skip("this machine cannot mount a small file system of our own")
    script = f"""
import os, pathlib
from tallystick import *
ballast = pathlib.Path({str(tmp_path)!r}, 'ballast')
ballast.write_bytes(bytes(1_000_000))
make_room = ballast.unlink
log = Log(ballast.with_name('data'))
"""
    result = subprocess.run([*mount, sys.executable, "-c", script + FILL], capture_output=True, text=True)
    assert ("is full; nothing was written" in result.stdout, result.stderr) == (True, "")


def test_an_append_is_synced_before_it_returns(folder, tmp_path):
    require(shutil.which("strace"), "strace")
    script = f"""
import os, tallystick
log = tallystick.Log({str(folder)!r})
os.write(1, b'BEFORE'); log.append({{'action': 'a'}}); os.write(1, b'AFTER')
"""
    trace = ["strace", "-y", "-e", "trace=write,pwrite64,fsync,fdatasync", "-o", tmp_path / "trace"]
    subprocess.run([*trace, sys.executable, "-c", script], check=True, capture_output=True)
    calls = (tmp_path / "trace").read_text().split("BEFORE")[1].split("AFTER")[0].splitlines()
    on_the_wal = [call.split("(")[0] for call in calls if "log.db-wal" in call]
    assert "pwrite64" in on_the_wal
    assert on_the_wal[-1] in ("fsync", "fdatasync")
