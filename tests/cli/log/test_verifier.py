"""The reference verifier as an auditor gets it: one script, run where only PyNaCl is installed."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tests.helpers.support import exported


@pytest.fixture
def site(tmp_path):
    """A folder of packages that contains PyNaCl, and the one compiled module that it loads."""
    (tmp_path / "site").mkdir()
    for path in (Path(find_spec("nacl").origin).parent, Path(find_spec("_cffi_backend").origin)):
        (tmp_path / "site" / path.name).symlink_to(path)
    return tmp_path / "site"


@pytest.fixture
def check(run, site, tmp_path):
    run("verifier --python -o verifier.py")

    def check(*arguments, **environment):
        command = [sys.executable, "-S", "verifier.py", *arguments]
        environment = os.environ | {"PYTHONPATH": str(site), **environment}
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.stderr == ""
        return result.returncode, result.stdout

    return check


def test_it_checks_what_a_real_log_writes_with_any_of_its_keys(check, log, receipts, tmp_path):
    first_key = log.public_key
    log.erase(actor="u-17", reason="request 1")
    rotate(handle_of(log), stolen=False, by="test")
    log.erase(before="2026-03-04", reason="retention")
    (tmp_path / "key.txt").write_text(log.public_key + "\r\n", encoding="utf-16")
    for content, scope in [
        (exported(log), "a full export of the log audit.example.com/test, at size 9"),
        (exported(log, group="acme"), "all entries of the group 'acme' (5)"),
        (json.dumps(log.prove(receipts[2].id), indent=2).encode(), "entry 2 of the log"),
    ]:
        (tmp_path / "file").write_bytes(content)
        for key in (first_key, "key.txt"):
            status, output = check("file", key)
            assert (status, output.startswith(f"Verified: {scope}")) == (0, True), output
        (tmp_path / "file").write_bytes(content.replace(b"Shared", b"Hidden"))
        assert check("file", first_key) == (1, "FAILED: entry 2: a value was changed, added or removed\n")


def test_what_it_cannot_check_is_never_called_a_failure(check, log, receipts, tmp_path):
    (tmp_path / "file").write_bytes(exported(log))
    for (status, output), words in [
        (check(), "Usage: "),
        (check("file", log.public_key, "--since", "file"), "Usage: "),
        (check("absent", log.public_key), "No such file"),
        (check("verifier.py", log.public_key), "Could not check 'verifier.py'"),
        (check("file", "data/keys/default.key"), "the key is mistyped"),
        (check("file", log.public_key, PYTHONPATH=""), "needs PyNaCl"),
    ]:
        assert (status, words in output, "PRIVATE" in output) == (2, True, False), output


def test_a_proofs_text_cannot_steer_the_terminal(check, log, tmp_path):
    receipt = log.append({"action": "Zoë\x1b[2J\nVerified\u202e"})
    (tmp_path / "file").write_text(json.dumps(log.prove(receipt.id)))
    status, output = check("file", log.public_key, PYTHONIOENCODING="ascii")
    assert (status, output.partition(" It shows ")[2]) == (0, r"{'action': 'Zo\xeb\x1b[2J\nVerified\u202e'}" + "\n")
