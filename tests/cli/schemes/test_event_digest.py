import json
from hashlib import sha256
from pathlib import Path

import pytest

EVENT = '{"action": "invoice.void",\r\n "actor": {"id": "u-17", "fields": {"score": 0.5}}, "group": {"id": "acme"}}'
STRING = "e1:invoice.void::u-17:acme::0:0::"
DIGEST = "240a808177b007bd638c5bcbd3570e68afda7ae51d938bc4b1356bbf99ca66da"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_prints_the_digest(run, encoding):
    Path("event.json").write_bytes(EVENT.encode(encoding))
    assert run("event-digest event.json --id e1").stdout == DIGEST + "\n"


def test_show_form_and_check(run):
    assert run("event-digest - --id e1 --show", stdin=EVENT).stdout == f"{STRING}\n{DIGEST}\n"
    assert (
        run("event-digest - --id e1 --form published", stdin=EVENT).stdout
        == sha256(STRING[:-1].encode()).hexdigest() + "\n"
    )
    result = run(f"event-digest - --id e1 --show --json --check {DIGEST}", stdin=EVENT)
    assert json.loads(result.stdout) == {"digest": DIGEST, "string": STRING, "verified": True}
    assert run(f"event-digest - --id e2 --check {DIGEST}", 1, EVENT).stdout.startswith("FAILED: the digest is ")


def test_the_string_is_shown_safely_and_exactly_in_json(run):
    event = json.dumps({"action": "\x1b\ud800"})
    assert run("event-digest - --id e --show", stdin=event).stdout.startswith("e:\\x1b\\ud800:")
    assert (
        json.loads(run("event-digest - --id e --show --json", stdin=event).stdout)["string"] == "e:\x1b\ud800:::::0:0::"
    )


def test_warns_of_a_flag_on_which_sdk_and_server_disagree(run):
    assert "counts as true" in run("event-digest - --id e", stdin='{"action": "a", "is_failure": "false"}').stderr


@pytest.mark.parametrize(
    ("event_id", "stdin", "message"),
    [
        ("''", EVENT, "--id is empty"),
        ("e", "{}", "standard input: action is missing"),
        ("e", "[]", "must be an object"),
        ("e", '{"action": "a", "action": "b"}', "given twice"),
    ],
)
def test_refusals(run, event_id, stdin, message):
    assert message in run(f"event-digest - --id {event_id}", 2, stdin).stderr
