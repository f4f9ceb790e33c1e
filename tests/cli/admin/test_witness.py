import json
import shutil
from pathlib import Path

import pytest

from tallystick.witness.folder import WitnessFolder
from tests.helpers.witnesses import WITNESS, published_as, serving_witness


@pytest.fixture
def url(run, tmp_path):
    """The URL of a witness that the log sends its checkpoints to, and that does not trust the log yet."""
    Path("log.key").write_text(run("init --origin audit.example.com/a").stdout)
    Path("witness.txt").write_text(run("witness init auditor.example.com/w1").stdout)
    with serving_witness(WitnessFolder(tmp_path / "tallystick-witness")) as url:
        run(f"witnessing add {url} witness.txt")
        yield url


def test_from_first_cosignature_through_a_rotation(run, url):
    assert run("witness key").stdout == Path("witness.txt").read_text()
    assert "does not know this log" in run("witnessing submit", 2).stdout
    assert "no earlier key" in run("witness trust log.key --rotated", 2).stderr
    run("witness trust log.key")
    assert "cosigned nothing" in run("witness checkpoint", 1).stderr
    assert "cosigned none" in run("verify --witness witness.txt", 2).stderr
    run("record a --group acme")
    assert "cosigned size 2" in run("witnessing submit").stdout
    Path("held.txt").write_bytes(run("witness checkpoint").stdout_bytes)

    run("record b --group acme")
    new = run("key rotate").stdout.strip()
    run("export --group acme --since held.txt -o acme.jsonl")
    summary = run("verify acme.jsonl --key log.key --witness witness.txt --since held.txt").stdout
    assert "auditor.example.com/w1 covers 1 of the group's 2 entries: it cosigned size 2 at 2" in summary
    assert "Extends     the checkpoint of size 2\n" in summary

    assert json.loads(run("witnessing submit --json", 2).stdout)["cause"] == "refused"
    assert "add --rotated" in run(f"witness trust {new}", 2).stderr
    run(f"witness trust {new} --rotated")
    assert "was retired" in run("witness trust log.key --rotated", 2).stderr
    run("witnessing submit")
    assert json.loads(run("verify --witness witness.txt --json").stdout)["witnesses"][0]["entries"] == 4
    assert json.loads(run("witness status --json").stdout)["size"] == 4
    assert json.loads(run("witnessing list --json").stdout)["size"] == 4
    assert run("witness evidence").stdout == ""

    run("witnessing remove witness.txt")
    assert "has no witness" in run("witnessing submit", 2).stderr


def test_a_key_published_with_type_1_names_the_same_witness(run, url, tmp_path):
    plain = published_as(1, WitnessFolder(tmp_path / "tallystick-witness").cosigner.public)
    run("witness trust log.key")
    run(f"witnessing remove {plain}")
    run(f"witnessing add {url} {plain}")
    run("witnessing submit")
    for key in (plain, "witness.txt"):
        assert json.loads(run(f"verify --witness {key} --json").stdout)["witnesses"][0]["entries"] == 3


@pytest.mark.sqlite_only
def test_a_rollback_and_then_a_fork_are_refused_and_kept(run, url, folder):
    run("witness trust log.key")
    shutil.copytree(folder, "copy")
    run("record a")
    run("witnessing submit")
    assert "may be rolled back" in run("witnessing submit --data copy", 1).stdout
    assert "No proof: a smaller tree" in run("witness evidence").stdout
    run("record b --data copy")
    assert "another history" in run("witnessing submit --data copy", 1).stdout
    assert "Proof of a fork" in run("witness evidence", 1).stdout
    assert "2, with 1 proof of a fork" in run("witness status").stdout
    fork = json.loads(run("witness evidence --json", 1).stdout.splitlines()[-1])
    run("verify --since -", stdin=fork["held"])
    assert "history was rewritten" in run("verify --since -", 1, stdin=fork["offered"]).stdout


def test_evidence_is_saved_as_it_is_printed_but_not_among_the_state(run, url, folder):
    run("witness trust log.key")
    event_id = json.loads(run("record café --json").stdout)["id"]
    run("witnessing submit")
    for command in ("checkpoint", "checkpoint --note", f"prove {event_id}", "export", "witness checkpoint"):
        assert run(f"{command} -o saved").stdout == ""
        assert Path("saved").read_bytes() == run(command).stdout_bytes
        state = "tallystick-witness" if "witness" in command else folder
        assert "write it elsewhere" in run(f"{command} -o {state}/saved", 2).stderr


def test_a_note_is_read_as_any_editor_saved_it(run, receipts):
    note = run("checkpoint --note").stdout
    for data in (
        note.replace("\n", "\r\n").encode("utf-16"),
        note.rstrip().encode("utf-8-sig"),
        f"\n{note}\n".encode(),
    ):
        assert json.loads(run("verify --since - --json", stdin=data).stdout)["since"]["size"] == 5
    assert "was altered" in run("verify --since -", 1, stdin=note.replace("\n5\n", "\n4\n")).stdout
    assert "standard input: the note" in run("verify --since -", 2, stdin=note.encode("cp1252")).stderr


def test_mistakes_are_named(run, log):
    assert "there is no witness in" in run("witness status", 2).stderr
    assert "no space or +" in run("witness init 'a b'", 2).stderr
    key = run("witness init w").stdout
    assert "already holds a witness" in run("witness init w", 2).stderr
    assert run("witness key").stdout == key
    assert "not a public key" in run(f"witness trust {key}", 2).stderr
    assert "a private key" in run("witness trust tallystick-witness/witness.key", 2).stderr
    for command in ("verify --witness", "witnessing add http://127.0.0.1"):
        assert "the log's own key" in run(f"{command} {log.public_key}", 2).stderr
    for url in ("127.0.0.1", "file:///x", "http://u:hush@127.0.0.1", "http://127.0.0.1/?a", "http://127.0.0.1:70000"):
        message = run(f"witnessing add {url} {WITNESS}", 2).stderr
        assert "a witness's URL is" in message
        assert "hush" not in message
