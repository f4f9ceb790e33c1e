"""The health check, on disks that are really full and files that are really gone."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tallystick import Log, VerificationError
from tallystick.log.admin.credentials import create_credential
from tallystick.log.api import handle_of
from tallystick.log.commit.writer import open_for_writing
from tallystick.server import queue
from tests.helpers.serving import Served, server_process, serving, wait_for
from tests.helpers.support import sql

EVENT = {"action": "a"}


def health(server):
    return server.http.get("/healthz").status_code


def on_a_small_disk(folder, disk, how):
    """Serve the folder with one part of it on `disk`, and spoil and mend that disk."""
    with Log(folder) as log:
        log.append(EVENT)
    name = "log.db" if how == "database full" else "memory"
    (folder / name).symlink_to(shutil.move(folder / name, disk))
    spoil, mend = ("! cat /dev/zero > ballast", "rm ballast")
    if how == "memory read-only":
        spoil, mend = ("mount -o remount,bind,ro $PWD", "mount -o remount,bind,rw $PWD")
    with serving(folder) as server:
        publisher = server.credential("publisher")
        assert health(server) == 200
        wait_for(lambda: subprocess.run(spoil, shell=True, cwd=disk).returncode == 0)
        assert health(server) == 503  # No write has failed yet.
        subprocess.run(mend, shell=True, cwd=disk, check=True)
        wait_for(lambda: health(server) == 200)
        server.call(publisher, "POST", "events", json=EVENT)


@pytest.mark.sqlite_only
@pytest.mark.parametrize("how", ["database full", "memory full", "memory read-only"])
def test_a_disk_that_takes_no_writes_is_unhealthy_until_it_does(folder, tmp_path, how):
    (disk := tmp_path / "disk").mkdir()
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o size=4m small "$0" && "$@"', disk]
    if not shutil.which("unshare") or subprocess.run([*mount, "true"], capture_output=True).returncode:
        pytest.skip("this machine cannot mount a small file system of our own")
    script = f"from {__name__} import *; on_a_small_disk(*map(Path, sys.argv[1:3]), sys.argv[3])"
    command = [*mount, sys.executable, "-c", script, folder, disk, how]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stderr


@pytest.mark.sqlite_only
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux can limit another process")
def test_a_database_that_cannot_grow_is_unhealthy_without_further_writes(log, folder):
    with Log(folder, name="other") as other:
        publisher = create_credential(handle_of(other), "publisher", by="test").to_dict("other")
    log.append({"action": "a", "description": os.urandom(400_000).hex()})
    log.close()
    with server_process(folder) as process, httpx.Client(base_url=process.url, trust_env=False) as http:
        server = Served(process.url, None, http)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (270_000, resource.RLIM_INFINITY))
        assert health(server) == 200
        event = {"action": "a", "description": os.urandom(200_000).hex()}
        server.call(publisher, "POST", "/v1/logs/other/events", json=event, status=503)
        server.call(publisher, "POST", "/v1/logs/other/events", json=EVENT)
        assert [health(server) for _ in range(3)] == [503] * 3
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        wait_for(lambda: health(server) == 200)
    with Log(folder) as reopened:
        assert reopened.verify().entries == 1


@pytest.mark.postgres_only
def test_a_database_that_refuses_writes_is_unhealthy_until_it_takes_them(log, folder, server, monkeypatch):
    monkeypatch.setattr(queue, "_FAILURE_SECONDS", 0)
    publisher = server.credential("publisher")
    sql(folder, "REVOKE INSERT ON ALL TABLES IN SCHEMA tallystick FROM owner")
    server.call(publisher, "POST", "events", json=EVENT, status=503)
    assert [health(server) for _ in range(3)] == [503] * 3
    sql(folder, "GRANT INSERT ON ALL TABLES IN SCHEMA tallystick TO owner")
    assert (health(server), log.verify().entries) == (200, 1)


@pytest.mark.sqlite_only
def test_a_server_is_unhealthy_while_its_database_is_gone_or_older(folder, tmp_path):
    def shell(line):
        subprocess.run(line, shell=True, check=True, cwd=tmp_path)

    with serving(folder) as server:
        publisher = server.credential("publisher")
        shell("cp -a data older")
        server.call(publisher, "POST", "events", json=EVENT)
        for spoil, mend in [
            ("mv data/log.db* .", "mv log.db* data"),
            ("mv data newer && mv older data", "rm -r data && mv newer data"),
        ]:
            shell(spoil)
            assert health(server) == 503
            server.call(publisher, "POST", "events", json={"action": spoil}, status=503)
            shell(mend)
            server.call(publisher, "POST", "events", json={"action": mend})
            assert health(server) == 200
    with Log(folder) as log:
        assert log.verify().entries == 4


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE logs SET head = ''",
        "UPDATE logs SET seal = zeroblob(32)",
        "UPDATE nodes_1 SET hashes = zeroblob(32) WHERE idx = 4",
        "DELETE FROM entries_1 WHERE idx = 4",
    ],
)
def test_the_check_refuses_what_a_writer_refuses(log, folder, receipts, edit):
    sql(folder, edit)
    with pytest.raises(VerificationError) as check, handle_of(log).store.reading() as view:
        open_for_writing(view, handle_of(log).keys)
    with pytest.raises(VerificationError) as write:
        log.append({"action": "a"})
    assert str(check.value) == str(write.value)
