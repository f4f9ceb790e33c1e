"""Edits made in exports and proofs."""

import io
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tallystick
from tallystick import InputError, VerificationError
from tallystick.evidence import reading
from tests.helpers import independent
from tests.helpers.independent import item_hash, marker
from tests.helpers.support import export_lines, exported, fails, verify_lines


@pytest.fixture
def lines(log, receipts):
    return export_lines(log)


def test_the_format_example(shared):
    example = shared / "format-example"
    key, since = (example / "key.txt").read_text(), json.loads((example / "checkpoint-before.json").read_text())
    for name, expected in (("before.jsonl", (4, 0, 0, 0)), ("after.jsonl", (6, 2, 4, 1))):
        with (example / name).open("rb") as file:
            report = tallystick.verify(file, key=key, since=since)
        assert (report.entries, report.erasures, report.erased_values, report.dropped_events) == expected


def test_an_independent_implementation_gets_the_same_hashes_and_bytes(log, receipts):
    log.append({"action": "100% e\u0301 \0\x7f\u2028", "fields": {"größe": "😀", "\uff5e": "", "😀": "**REDACTED**"}})
    log.erase(actor="u-17", reason="r")
    header, *entries = export_lines(log)
    assert [item_hash(line["values"]) for line in entries] == [line["leaf"]["item"] for line in entries]
    assert independent.root([line["leaf"] for line in entries]).hex() == header["checkpoint"]["root"]
    assert exported(log).decode() == "".join(independent.canonical(line) + "\n" for line in (header, *entries))


def change(name, replace):
    def edit(lines):
        lines[2]["values"][name] = replace(lines[2]["values"].get(name))

    return edit


def rehash(lines):
    lines[2]["values"]["fields.amount"][1] = "1.00"
    lines[2]["leaf"]["item"] = item_hash(lines[2]["values"])


def repeat_a_key(lines):
    lines[2] = json.dumps(lines[2]).replace('"values": {', f'"values": {{"action": ["{"0" * 32}", "forged"], ')


@pytest.mark.parametrize(
    ("edit", "index", "reason"),
    [
        (change("fields.amount", lambda value: [value[0], "1.00"]), 1, "item hash"),
        (change("fields.amount", lambda value: ["0" * 32, value[1]]), 1, "item hash"),
        (change("fields.new", lambda _: ["0" * 32, ""]), 1, "item hash"),
        (lambda lines: lines[2]["values"].pop("crud"), 1, "item hash"),
        (change("crud", marker), 1, "'crud' is blank"),
        (
            change("crud", lambda value: marker(value).replace("**REDACTED**", "**REDACTED**1220")),
            1,
            "malformed erasure marker",
        ),
        (change("crud", lambda value: f"{value[0]}:{value[1]}"), 1, "malformed erasure marker"),
        (change("fields.new", lambda _: ""), 1, "malformed erasure marker"),
        (change("created", lambda value: [f"{value[0]}:2026-03-03T08", "00:00Z"]), 1, "malformed salt"),
        (lambda lines: lines[2].update(values=None), 1, "its item is missing"),
        (lambda lines: lines[2].update(note="approved"), 1, "unknown field"),
        (repeat_a_key, 1, "given twice"),
        (lambda lines: lines.pop(2), 1, "missing or out of order"),
        (lambda lines: lines.insert(2, lines.pop(3)), 1, "missing or out of order"),
        (lambda lines: lines.insert(2, lines[1]), 1, "missing or out of order"),
        (lambda lines: lines.pop(), 4, "it is missing"),
        (lambda lines: lines.append(lines[1]), 5, "it was added"),
        (lambda lines: lines.append(json.dumps(lines.pop())[:50]), 4, "line 6 is malformed or cut short"),
        (lambda lines: lines.insert(2, "[" * 100_000), 1, "malformed"),
        (rehash, None, "a leaf among entries 0 to 4 was changed"),
        (lambda lines: lines[0]["checkpoint"].update(size=4), None, "checkpoint was altered"),
        (lambda lines: lines[0]["checkpoint"].pop("signatures"), None, "no signature"),
        (lambda lines: lines[0].update(key="mine"), None, "unknown field"),
        (lambda lines: lines[0].pop("checkpoint"), None, "malformed"),
    ],
)
def test_an_edited_export_fails(log, lines, edit, index, reason):
    assert verify_lines(lines, log.public_key).entries == 5
    edit(lines)
    with fails(index, reason):
        verify_lines(lines, log.public_key)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(place=st.integers(0, 10**6), bit=st.integers(0, 7), group=st.sampled_from([None, "acme"]))
def test_no_flipped_bit_goes_unnoticed(log, receipts, place, bit, group):
    data = bytearray(exported(log, group=group))
    place %= len(data)
    if data[place + 1 : place + 3] == b'"}' and b"ed25519" in data[place - 100 : place]:
        return  # The last character of a signature has four spare bits, which the scheme ignores.
    data[place] ^= 1 << bit
    with pytest.raises((VerificationError, InputError)):
        tallystick.verify(io.BytesIO(data), key=log.public_key)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_verifies(log, receipts, encoding):
    text = exported(log).decode().replace("\n", "\r\n") + "\r\n"
    assert tallystick.verify(io.BytesIO(text.encode(encoding)), key=log.public_key).entries == 5
    proof = json.dumps(log.prove(receipts[0].id), indent=2)
    assert tallystick.verify(io.BytesIO(proof.encode(encoding)), key=log.public_key).event_id == receipts[0].id


@pytest.mark.parametrize(
    "data", [b"", b"hello", b"\xff\xfe{", b"[]", b'{"a":1}', b'{"format":"tallystick/export/2"}', b"[" * 99_999]
)
def test_what_is_no_evidence_could_not_be_checked(log, data):
    with pytest.raises(InputError):
        tallystick.verify(io.BytesIO(data), key=log.public_key)


def test_a_line_has_a_limit(log, lines, monkeypatch):
    monkeypatch.setattr(reading, "MAX_LINE", 2000)
    with pytest.raises(InputError, match="line 7 has more than 2,000"):
        verify_lines([*lines, "x" * 3000], log.public_key)


def test_evidence_must_be_binary(log):
    with pytest.raises(InputError, match="'rb'"):
        tallystick.verify(io.StringIO("{}"), key=log.public_key)


def test_another_statement_cannot_pass_for_a_checkpoint():
    with fails(None, "malformed"):
        verify_lines(independent.export([], type="tallystick/group/1"), independent.KEY)


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda proof: proof["values"]["action"].__setitem__(1, "x"), "item hash"),
        (lambda proof: proof["leaf"].update(received=1), "do not lead to the signed root"),
        (lambda proof: proof["proof"].reverse(), "do not lead to the signed root"),
        (lambda proof: proof["proof"].pop(), "wrong length"),
    ],
)
def test_an_edited_proof_fails(log, receipts, edit, reason):
    proof = log.prove(receipts[1].id)
    edit(proof)
    with fails(1, reason):
        tallystick.verify(proof, key=log.public_key)


def test_nothing_may_ride_behind_a_proof(log, receipts):
    with fails(None, "more follows"):
        verify_lines([log.prove(receipts[1].id), {}], log.public_key)
