import hashlib
import json
from pathlib import Path

import pytest

from tests.helpers.support import folder_bytes, indexes

CONTENT = b"Total: 94.00\n"


def hexdigest(algorithm, content=CONTENT):
    return hashlib.new(algorithm, content).hexdigest()


@pytest.fixture
def found(run):
    Path("site").mkdir()
    Path("site/invoice.txt").write_bytes(CONTENT)
    return lambda line, **options: sorted(
        json.loads(event)["index"] for event in run(f"search --json {line}", **options).stdout.splitlines()
    )


def test_attached_content_is_found_under_any_name(run, found):
    run("record release --attach site/invoice.txt --attach site/")
    run("record piped --attach -", stdin=CONTENT)
    listing = f"{hexdigest('sha256')}  invoice.txt\n".encode()
    assert json.loads(run("search release --json").stdout)["artifacts"] == [
        {"name": "invoice.txt", "digest": {"sha256": hexdigest("sha256")}},
        {"name": "site", "digest": {"dirHash": hexdigest("sha256", listing)}},
    ]
    Path("copy").write_bytes(CONTENT)
    assert found("--artifact copy") == found("--artifact -", stdin=CONTENT) == [0, 1]
    assert found("--artifact site") == found("--artifact copy -piped") == [0]
    Path("site/invoice.txt").write_bytes(b"Total: 14.00\n")
    assert found("--artifact site", status=1) == []


def test_one_equal_accepted_digest_is_a_match(log, found):
    digests = [
        {"sha512": hexdigest("sha512").upper()},
        {"sha256": "0" * 64, "sha3_256": hexdigest("sha3_256")},
        {"gitBlob": hexdigest("sha256", b"blob 13\0" + CONTENT)},
        {"md5": hexdigest("md5"), "sha1": hexdigest("sha1")},
        {"blake2s": hexdigest("sha256"), "custom": hexdigest("sha256")},
        {"dirHash1": hexdigest("sha256", f"{hexdigest('sha256')}  invoice.txt\n".encode()), "arn": "A:b"},
    ]
    log.append_many({"action": "a", "artifacts": [{"digest": digest}]} for digest in digests)
    assert found("--artifact site/invoice.txt") == [0, 1, 2]
    assert found("--artifact site") == [5]
    assert found("--artifact site/invoice.txt artifact:sha512,arn") == [0]
    assert found(f"artifact:md5:{hexdigest('md5')}") == [3]
    assert (indexes(log, "artifact:arn:A:b"), indexes(log, "artifact:arn:a:b")) == ([5], [])
    assert log.verify().entries == 6


def test_an_erased_digest_no_longer_finds_its_event(run, found, folder):
    event = run("record upload --attach site/invoice.txt").stdout.strip()
    run(f"erase --event {event} --attribute 'artifacts.*' --reason r --yes")
    assert found("--artifact site/invoice.txt", status=1) == []
    assert hexdigest("sha256")[4:].encode() not in folder_bytes(folder)
    run("verify")


@pytest.mark.parametrize("options", ["--attach none.txt", "--attach - --attach -"])
def test_nothing_is_recorded_without_its_digest(run, folder, options):
    run(f"record a {options}", status=2)
    assert not folder.exists()


def test_a_folder_with_a_link_is_attached_as_a_git_tree(run, found):
    Path("site/latest").symlink_to("invoice.txt")
    run("record release --attach site")
    [artifact] = json.loads(run("search release --json").stdout)["artifacts"]
    assert artifact["digest"] == json.loads(run("digest site -a gitTree:sha256").stdout)
    assert found("--artifact site") == [0]
    Path("site/latest").unlink()
    Path("site/latest").symlink_to("elsewhere")
    assert found("--artifact site", status=1) == []


def test_a_folder_that_contains_the_log_is_refused(run, found):
    assert "holds the data folder" in run("record release --attach site --data site/log", status=2).stderr
    assert not Path("site/log").exists()
