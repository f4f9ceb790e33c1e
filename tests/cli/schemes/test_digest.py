import base64
import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers.support import require

SHA256 = hashlib.sha256(b"Hello").hexdigest()
BLOB = "5ab2f8a4323abafb10abb68657d9d39f1a775057"
DIR_HASH = "b16675559e4c480f07ddf903d45e6f311bf1e47174c53181f6d3bec33c29dde0"


@pytest.fixture(autouse=True)
def _files(run):
    Path("tree/a").mkdir(parents=True)
    for name, text in {"hello": "Hello", "tree/a/b": "1", "tree/a.txt": "2", "tree/a0": "3"}.items():
        Path(name).write_text(text)


def expect(digests):
    Path("set.json").write_text(json.dumps(digests))


def test_a_file_a_folder_and_standard_input(run, folder):
    assert run("digest hello").stdout == f'{{"sha256":"{SHA256}"}}\n'
    assert json.loads(run("digest tree --json --jobs 2").stdout) == {"dirHash": DIR_HASH}
    assert json.loads(run("digest - -a gitBlob -a sha256", stdin="Hello").stdout) == {"gitBlob": BLOB, "sha256": SHA256}
    assert not folder.exists()


def test_the_bytes_are_hashed_as_they_are(run):
    data = b"\xef\xbb\xbfHello\r\n"
    assert json.loads(run("digest -", stdin=data).stdout) == {"sha256": hashlib.sha256(data).hexdigest()}


def test_tree_options(run):
    shutil.make_archive("tree", "zip", "tree")
    Path("tree/l").symlink_to("a0")
    assert "'l' is a symbolic link" in run("digest tree", 2).stderr
    h1 = run("digest tree --links skip --prefix m@v1 --h1").stdout
    assert h1 == "h1:IcLnXbAhyjCd7QMgwqrjSUhxD8cveprKmNZZ3zNOW2M=\n"
    assert run("digest - --prefix m@v1 --h1", stdin=Path("tree.zip").read_bytes()).stdout == h1
    assert run("digest tree.zip --prefix m@v1 --h1 --go-zip").stdout != h1
    assert "'b' is given as a submodule" in run(f"digest tree -a gitTree --submodule b={BLOB}", 2).stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_check_reads_a_set_as_people_save_it(run, encoding):
    Path("set.json").write_text(f'{{\r\n"sha256": "{SHA256.upper()}", "md5": "ignored"}}\r\n', encoding)
    assert run("digest hello --check set.json").stdout == "Verified: it matches by sha256.\n"
    run("digest - --check set.json", stdin="Hello")


def test_a_change_fails_the_check(run):
    digests = run("digest tree").stdout
    run("digest tree --check -", stdin=digests)
    Path("tree/a0").write_text("4")
    assert run("digest tree --check -", 1, stdin=digests).stdout.startswith("FAILED: dirHash is ")
    report = json.loads(run("digest tree --check - --json", 1, stdin=digests).stdout)
    assert report["verified"] is False
    assert report["reason"].endswith(f"not {DIR_HASH}")


def test_a_conflict_is_reported_and_fails_a_strict_check(run):
    expect({"sha256": SHA256, "sm3": "0" * 64})
    result = run("digest hello --check set.json --json")
    assert json.loads(result.stdout) == {"verified": True, "agreed": ["sha256"], "conflicts": ["sm3"]}
    assert "differs by sm3" in result.stderr
    run("digest hello --check set.json --strict", 1)


def test_a_weak_algorithm_counts_only_when_named(run):
    expect({"gitBlob": BLOB})
    result = run("digest hello --check set.json", 1)
    assert "gitBlob in SHA-1" in result.stdout
    assert "named with -a" in result.stderr
    run("digest hello --check set.json -a gitBlob")


@pytest.mark.parametrize(
    "text", ["", "[]", "{}", '{"sha256": "abcd"}', '{"subject": []}', f'{{"sha256": "{SHA256}", "sha256": "{SHA256}"}}']
)
def test_a_malformed_set_is_bad_input(run, text):
    Path("set.json").write_text(text)
    assert run("digest hello --check set.json", 2).stderr.startswith("Error: set.json: ")


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("absent", "absent: No such file"),
        ("hello -a sha-256", "cannot compute"),
        ("hello -a sha-256 --check set.json", "cannot compute"),
        ("tree -a sha256", "needs a file"),
        ("hello --strict", "needs --check"),
        ("tree --h1 -a gitTree", "alone"),
        ("tree --go-module example.com/m", "expected MODULE@VERSION"),
        ("tree --go-module example.com/m@v1.0.0 --links skip", "goes only with --jobs"),
        ("tree --go-module example.com/m@v1.0.0 --check set.json", "goes only with --jobs"),
        ("tree --jobs 0", "1 or more"),
        ("- --check -", "both be standard input"),
    ],
)
def test_bad_arguments(run, line, reason):
    assert reason in run(f"digest {line}", 2).stderr


def test_a_real_pipe_and_few_imports():
    script = "import atexit, sys, tallystick.cli; atexit.register(lambda: print(*sys.modules)); tallystick.cli.main()"
    command = [sys.executable, "-c", script, "digest", "-", "-a", "gitBlob"]
    digests, modules = subprocess.check_output(command, input="Hello", text=True).splitlines()
    assert json.loads(digests) == {"gitBlob": BLOB}
    assert not {"apsw", "msgspec", "nacl", "rich", "tarfile", "gostcrypto", "socket", "subprocess"} & set(
        modules.split()
    )


def test_an_option_without_effect_is_pointed_out(run):
    assert "--prefix had no effect; it applies only with -a dirHash" in run("digest hello --prefix m@v1").stderr
    assert "--links had no effect" in run("digest tree -a gitTree --links skip").stderr
    assert not run("digest tree --prefix m@v1 --links skip").stderr


def test_an_envelope_names_its_subject_and_says_that_the_signature_was_not_checked(run):
    statement = {"subject": [{"name": "app\x1b[2J", "digest": {"sha256": SHA256}}]}
    payload = base64.b64encode(json.dumps(statement).encode()).decode()
    expect({"payloadType": "application/vnd.in-toto+json", "payload": payload, "signatures": []})
    assert run("digest hello --check set.json").stdout.splitlines() == [
        "Verified: it matches 'app\\x1b[2J' by sha256.",
        "The signature was not checked, so this does not show who vouches for the digest.",
    ]
    report = json.loads(run("digest hello --check set.json --json").stdout)
    assert (report["subject"], report["signatureChecked"]) == ("app\x1b[2J", False)


def test_a_checksum_list(run):
    Path("SUMS").write_bytes(subprocess.check_output(["sha256sum", "hello", "tree/a0"]))
    assert run("digest tree/a0 --check SUMS").stdout == "Verified: it matches 'tree/a0' by sha256.\n"
    Path("tree/a0").write_text("Hello")
    assert run("digest tree/a0 --check SUMS", 1).stdout.startswith("FAILED: line 2, 'tree/a0': sha256 is ")


def test_having_nothing_to_compare_is_not_called_a_failure(run):
    expect({"sha256": SHA256})
    assert run("digest tree --check set.json", 1).stdout.startswith("NOT CHECKED: nothing was compared")
    report = json.loads(run("digest tree --check set.json --json", 1).stdout)
    assert (report["verified"], report["compared"]) == (False, False)


def test_a_checkout(run):
    require(shutil.which("git"), "git")
    script = "git init -q && git add . && git -c user.name=Ida -c user.email=ida@example.com commit -qm First && git rev-parse HEAD"
    head = subprocess.check_output(script, shell=True, cwd="tree", text=True, env={"PATH": os.environ["PATH"]})
    expect({"gitCommit": head.strip()})
    assert run("digest tree --check set.json").stdout.startswith("Verified: it matches by gitCommit.\nThe commit id")
    Path("tree/a0").write_text("4")
    assert run("digest tree --check set.json", 1).stdout.endswith("modified: 'a0'\n")


def test_go_sum_lines(run):
    module = "github.com/pkg/errors@v0.9.1"
    assert run(f"digest tree --go-module {module} --jobs 1").stdout == (
        f"github.com/pkg/errors v0.9.1 {run(f'digest tree --prefix {module} --h1').stdout}"
        "github.com/pkg/errors v0.9.1/go.mod h1:bwawxfHBFNV+L2hUp1rHADufV3IMtnDRdf1r5NINEl0=\n"
    )
