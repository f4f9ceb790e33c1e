import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from hashlib import sha256
from itertools import pairwise

import httpx
import pytest

from tallystick import StorageError
from tallystick.evidence.keys import PrivateKey
from tallystick.evidence.notes import Note
from tallystick.witness import folder as folder_module
from tallystick.witness.folder import WitnessFolder
from tests.helpers.serving import wait_for
from tests.helpers.witnesses import LOG_KEY, Tree, serving_witness

TREE = Tree(2000)
HASHED = sha256(b"example.com/log").hexdigest()


@pytest.fixture
def witness(tmp_path):
    witness = WitnessFolder.create(tmp_path, "auditor.example.com/w1")
    witness.trust(LOG_KEY.public, rotated=False)
    return witness


def test_the_protocol(witness, tmp_path):
    with serving_witness(witness) as url, httpx.Client(base_url=url, trust_env=False, verify=False) as http:

        def post(submission):
            return http.post("/add-checkpoint", content=submission.encode())

        assert http.get(f"/{HASHED}/checkpoint").status_code == 404
        cosigned = f"{TREE.note(5)}{post(TREE.submission(0, 5)).raise_for_status().text}"
        assert witness.cosigner.public.cosignature_on(Note.parse(cosigned))
        assert http.get(f"/{HASHED}/checkpoint").text == cosigned
        stale = post(TREE.submission(0, 7))
        assert (stale.status_code, stale.headers["content-type"], stale.text) == (409, "text/x.tlog.size", "5\n")

        files = set(tmp_path.rglob("*"))
        refused = [
            post(TREE.submission(5, 4)),
            http.post("/add-checkpoint", content=b"\xff"),
            post(TREE.submission(5, 7, PrivateKey.generate("example.com/log"))),
            post(TREE.submission(0, 7, PrivateKey.generate("../other"))),
            http.get(f"/{HASHED.upper()}/checkpoint"),
            http.get("/"),
            http.get("/add-checkpoint"),
            http.post("/add-checkpoint", content=bytes(140_000)),
            post(Tree(7, forked_at=2).submission(5, 7)),
        ]
        assert [answer.status_code for answer in refused] == [400, 400, 403, 404, 404, 404, 405, 413, 422]
        assert set(tmp_path.rglob("*")) == files
        assert 'status="422"} 1.0' in http.get("/metrics").text
        assert [conflict.kind for conflict in witness.watched(HASHED).conflicts] == ["smaller", "fork"]
        assert post(TREE.submission(5, 7)).status_code == 200

        for damage in (b"", b'{"format": "tallystick/witness/1", "log": {"key": "x"}}'):
            (tmp_path / "logs" / f"{HASHED}.json").write_bytes(damage)
            assert post(TREE.submission(0, 3)).status_code == 503
    assert stat.S_IMODE((tmp_path / "witness.key").stat().st_mode) == 0o600


@pytest.mark.parametrize("failing", [0, 1], ids=["the file", "its name"])
def test_no_cosignature_without_a_sync(witness, monkeypatch, failing):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode) == failing:
            raise OSError(5, "Input/output error")

    monkeypatch.setattr(os, "fsync", fsync)
    for old in (0, 5 * failing):
        with pytest.raises(StorageError, match="Input/output error"):
            witness.add_checkpoint(TREE.submission(old, 5))


def test_a_held_lock_is_waited_for_only_so_long(witness, tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "LOCK_SECONDS", 0.01)
    with folder_module._locked(tmp_path / "logs" / f"{HASHED}.json"), pytest.raises(StorageError, match="has held"):
        witness.add_checkpoint(TREE.submission(0, 5))


@contextmanager
def started(folder):
    command = [sys.executable, "-m", "tallystick", "witness", "serve", "--folder", folder, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_two_processes_and_kill_9_never_cosign_twice_from_one_size(witness, tmp_path):
    steps = []

    def submit(url, stride):
        old = 0
        with httpx.Client(trust_env=False, verify=False) as http, suppress(httpx.TransportError):
            while old + stride <= 2000:
                answer = http.post(f"{url}/add-checkpoint", content=TREE.submission(old, old + stride).encode())
                if answer.status_code == 200:
                    steps.append((old, old + stride))
                old = int(answer.text) if answer.status_code == 409 else old + stride
                assert answer.status_code in (200, 409)

    with ThreadPoolExecutor(6) as pool:
        with started(tmp_path) as first, started(tmp_path) as second:
            urls = [process.stdout.readline().split()[-1] for process in (first, second)]
            clients = [pool.submit(submit, urls[stride % 2], stride) for stride in range(1, 7)]
            wait_for(lambda: len(steps) >= 40)
        for client in clients:
            client.result()
    steps.sort()
    assert all(before[1] <= after[0] for before, after in pairwise(steps))
    stored = witness.watched(HASHED).head.size
    assert stored >= steps[-1][1]
    assert witness.add_checkpoint(TREE.submission(stored, stored + 1)).cosignature
