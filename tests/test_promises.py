"""The promises of docs/security.md, one by one. The long lists of edits are beside the code that catches them."""

import hashlib
import json
import random
import re
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tallystick
from tallystick import Log, VerificationError
from tallystick.model.events import OWN_PREFIX
from tests.helpers import people
from tests.helpers.serving import serving, wait_for
from tests.helpers.support import (
    EVENTS,
    copy_of,
    export_lines,
    exported,
    fails,
    folder_bytes,
    indexes,
    python,
    sql,
    verify_lines,
)


@pytest.mark.both_stores
def test_1_acknowledged_means_durable_and_provable(folder):
    child = python("print(log.append({'action': 'a'}).id, flush=True); os.kill(os.getpid(), 9)", folder)
    event_id = child.communicate()[0].strip()
    with Log(folder) as log:
        assert tallystick.verify(log.prove(event_id), key=log.public_key).values == {"action": "a"}
        assert indexes(log, "action:a") == [0]


def test_2_tampering_shows_in_the_log_and_in_its_export(log, folder, receipts):
    sql(folder, "UPDATE entries_1 SET texts = replace(texts, '9400', '1400')")
    with fails(1, "a value was changed"):
        log.verify()
    with fails(1, "a value was changed"):
        verify_lines(export_lines(log), log.public_key)


@pytest.mark.sqlite_only
def test_2_a_whole_log_rebuilt_without_the_key_shows(log, folder, receipts, tmp_path):
    log.close()
    with Log(tmp_path / "forged", origin="audit.example.com/test") as forged:
        forged.append_many(EVENTS[2:])
    (tmp_path / "forged/log.db").replace(folder / "log.db")
    with Log(folder) as swapped:
        for attempt in (swapped.verify, swapped.checkpoint, lambda: swapped.append(EVENTS[0])):
            with fails(None, "signed with another key"):
                attempt()


def test_3_the_key_holder_is_caught_by_an_earlier_checkpoint(log, folder):
    log.close()
    with copy_of(folder, "honest") as honest, copy_of(folder, "rewritten") as rewritten:
        honest.append_many(EVENTS)
        kept, key = honest.checkpoint(), honest.public_key
        event = rewritten.append_many(EVENTS[:4])[0]
        for reason in ("rolled back", "history was rewritten", "history was rewritten"):
            rewritten.verify()
            with pytest.raises(VerificationError, match=reason):
                rewritten.verify(since=kept)
            with pytest.raises(VerificationError, match=reason):
                verify_lines(export_lines(rewritten), key, since=kept)
            with pytest.raises(VerificationError):
                rewritten.prove(event.id, since=kept)
            rewritten.append(EVENTS[4])
        honest.erase(actor="u-17", reason="r")
        assert honest.verify(since=kept).since.size == 5


@pytest.mark.sqlite_only
def test_4_erasure_is_real(log, folder, receipts):
    values = export_lines(log)[1]["values"]
    traces = [b"192.0.2.7", b"lindqvist", b"Lindqvist"]
    traces += [bytes.fromhex(values[name][0]) for name in ("actor.id", "actor.name", "source_ip")]
    traces += [
        term[2:] for (term,) in sql(folder, "SELECT CAST(term AS BLOB) FROM vocabulary_1 WHERE doc = 2 AND term > '§'")
    ]
    assert len(traces) == 7
    assert all(trace[2:] in folder_bytes(folder) for trace in traces)

    log.erase(actor="u-17", reason="r")
    log.erase(containing="lindqvist", reason="r")
    for text in (b"u-17", b"uu-17", "Zoë Lindqvist".encode()):
        traces += [hashlib.sha256(text).digest(), hashlib.sha256(text).hexdigest().encode()]
    left = folder_bytes(folder) + exported(log)
    assert [trace for trace in traces if trace[2:] in left] == []
    assert log.count("zoë") == log.count("actor.id:u-17") == 0


def test_4_equal_values_leave_unequal_markers(log, receipts):
    log.erase(actor="u-17", reason="r")
    lines = export_lines(log)
    assert lines[1]["values"]["actor.id"] != lines[5]["values"]["actor.id"]


@pytest.mark.both_stores
def test_5_erasure_is_accountable(log, folder, receipts):
    before = export_lines(log)
    [row] = sql(folder, "SELECT salts, texts FROM entries_1 WHERE idx = 0")
    [record] = log.erase(actor="u-17", reason="request 1", by="dpo").entry_ids
    assert log.get(record).values == {
        "reason": "request 1",
        "by": "dpo",
        "erases": '[{"attributes":["actor.id","actor.name","source_ip"],"seq":[0,0]},{"attributes":["actor.id"],"seq":[2,2]}]',
    }
    after = export_lines(log)
    with fails(0, "is blank, and no erasure entry accounts"):
        verify_lines([before[0], *after[1:-1]], log.public_key)
    with fails(0, "is back, although entry 5 erased it"):
        verify_lines([after[0], before[1], *after[2:]], log.public_key)
    sql(folder, "UPDATE entries_1 SET salts = ?, texts = ? WHERE idx = 0", row)
    with fails(0, "is back"):
        log.verify()


def test_6_verification_needs_only_the_file_and_a_public_key(log, receipts, tmp_path):
    script = "import sys, tallystick; print(tallystick.verify(sys.stdin.buffer, key=sys.argv[1]).entries, 'apsw' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", script, log.public_key], input=exported(log), capture_output=True)
    assert result.stdout.split() == [b"5", b"False"]
    with Log(tmp_path / "impostor", origin="audit.example.com/test") as impostor:
        with fails(None, "signed with another key"):
            verify_lines(export_lines(impostor), log.public_key)
        with fails(None, "signed with another key"):
            impostor.verify(key=log.public_key)


AWKWARD = ["", " a ", "007", "1e3", "e\u0301", "\u212b", "\0", "%41", "\r\n", "\u2028\x85", "**REDACTED**" + "0" * 64]
TEXTS = st.sampled_from(AWKWARD) | st.text()
# Hypothesis also draws constants from the loaded source, among them the prefix that the log keeps for itself.
ACTIONS = TEXTS.filter(lambda text: text and not text.startswith(OWN_PREFIX))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(fields=st.dictionaries(TEXTS, TEXTS, min_size=1, max_size=4), name=ACTIONS)
def test_7_text_comes_back_exactly_as_it_was_sent(log, fields, name):
    event = {"action": name, "created": "2026-01-02 03:04:05.600+01", "group": {"id": name}, "fields": fields}
    receipt = log.append(event)
    found = log.get(receipt.id).to_dict()
    assert found == {**event, "id": receipt.id, "index": receipt.index, "received": found["received"]}
    proved = verify_lines([log.prove(receipt.id)], log.public_key).values
    assert all(proved[f"fields.{key}"] == text for key, text in fields.items())
    escaped = "".join("\\" + character for character in name)
    assert receipt.index in indexes(log, f"action:{escaped}", group=name)


def test_7_the_largest_event_survives_an_export(log):
    log.append({"action": "a", "fields": {str(n): "\0" * (2**20 - 20) for n in range(4)}})
    assert verify_lines(exported(log).decode().splitlines(), log.public_key).entries == 1


def test_8_a_group_sees_only_its_own_events(log, receipts):
    log.erase(before="2027-01-01", attributes=["created"], reason="r")
    for query in ("group.id:globex", "morita", f"id:{receipts[1].id}", "-group.id:acme"):
        assert (indexes(log, query, group="acme"), log.count(query, group="acme")) == ([], 0)
    assert indexes(log, "kind:event,erasure", group="acme") == [0, 2, 4, 6]
    assert indexes(log, group="ACME") == []
    cursor = log.search(limit=1).cursor
    assert {event.values["group.id"] for event in log.search(group="acme", cursor=cursor).events} == {"acme"}
    text = json.dumps(export_lines(log, group="acme"))
    assert [trace for trace in ("globex", "u-40", "backup", receipts[1].id) if trace in text] == []


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda own, other: own.pop(1), "seq 1 in tenant 1, where 0 is due"),
        (lambda own, other: own.pop(), "holds 2 of the group's entries, but the log signed for 3"),
        (lambda own, other: (own.pop(), own[0]["statement"].update(count=2)), "statement was altered"),
        (lambda own, other: own[0].pop("statement"), "malformed"),
        (lambda own, other: own[0].update(statement=own[0]["checkpoint"]), "malformed"),
        (lambda own, other: own.append(other[1]), "does not belong"),
        (lambda own, other: own[2].update(values=None), "no erasure entry accounts"),
        (lambda own, other: own[2]["leaf"].update(id="0" * 32), "signed root"),
    ],
)
def test_8_a_group_can_check_that_nothing_is_missing(log, receipts, edit, reason):
    own = export_lines(log, group="acme")
    assert verify_lines(own, log.public_key).group == "acme"
    edit(own, export_lines(log, group="globex"))
    with pytest.raises(VerificationError, match=reason):
        verify_lines(own, log.public_key)


def test_8_an_old_count_does_not_fit_a_new_checkpoint(log, receipts):
    old = export_lines(log, group="acme")[0]["statement"]
    log.append(EVENTS[0])
    header, *entries = export_lines(log, group="acme")
    with fails(None, "about another checkpoint"):
        verify_lines([{**header, "statement": old}, *entries[:-1]], log.public_key)


def test_9_the_database_yields_no_credential_and_an_added_one_grants_nothing(folder, server):
    admin, adopted = server.credential("admin"), server.credential("publisher", adopt="an-old-retraced-key")
    stranger = server.credential("admin", log="other")
    on_disk = folder_bytes(folder)
    for secret in (admin["secret"], admin["token"], adopted["token"]):
        assert not [
            form for form in (secret.encode(), hashlib.sha256(secret.encode()).hexdigest().encode()) if form in on_disk
        ]

    reader = server.credential("reader")
    sql(folder, "UPDATE records_1 SET body = CAST(replace(body, '\"reader\"', '\"admin\"') AS BLOB)")
    server.call(reader, "GET", "credentials", status=500)
    sql(folder, "UPDATE records_1 SET body = (SELECT body FROM records_2)")
    sql(folder, "UPDATE logs SET seal = (SELECT seal FROM logs WHERE number = 2)")
    server.call(stranger, "GET", "credentials", status=403)
    server.call(reader, "GET", "events", status=500)
    with Log(folder) as log, pytest.raises(VerificationError, match="credentials and settings"):
        log.verify()


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.both_stores), *range(1, 12)])
def test_11_forgetting_takes_all_that_is_theirs_and_nothing_of_anybody_elses(log, folder, seed):
    chance = random.Random(seed)
    person, *others = everybody = people.people(chance)
    sent = list(people.events(chance, everybody))
    receipts = log.append_many(event for event, _ in sent)
    distinctive = set(person.identifiers) - {text for other in others for text in other.identifiers}

    result = log.forget(person.id, as_target=["member"], reason="request")

    taken = 0
    for receipt, (event, written) in zip(receipts, sent, strict=True):
        blanks = {name for name, text in log.get(receipt.id).values.items() if text != event[name]}
        due = {name for name, text in written.items() if text in distinctive}
        taken += len(due)
        if is_actor := event["actor.id"] == person.id:
            due |= {name for name in event if name.startswith(("actor.", "source_ip"))}
        if is_target := (event["target.id"], event["target.type"]) == (person.id, "member"):
            due |= {"target.id", "target.type"}
        # Free text in their own events may also go, for a detail of theirs that is not distinctive.
        free = {"description", "fields.path", "fields.note"} if is_actor or is_target else set()
        assert due <= blanks <= due | free, event
    assert taken > 0
    shared = {one.text for one in result.left if one.why == "shared"} - set(person.name.split())
    assert shared == set(person.identifiers) - distinctive
    files = folder_bytes(folder)
    for text in distinctive:
        for spelling in {people.flattened(text), *(spell(text) for spell in people.SPELLINGS)}:
            # It may be part of somebody else's longer identifier.
            whole = rb"(?<![\w.';])(?<!%27)%s(?!\w|\.\w)".replace(b"%s", re.escape(spelling.encode()))
            assert not re.search(whole, files), spelling
    log.verify()


@pytest.mark.both_stores
def test_12_one_damaged_row_costs_no_other_entry(log, folder, run):
    log.append_many(EVENTS * 200)
    before, key = log.checkpoint(), log.public_key
    sql(folder, "UPDATE entries_1 SET salts = x'00' WHERE idx = 500")
    run("repair --drop-unrecoverable --yes")
    report = log.verify(key=key, since=before)
    assert (report.dropped_events, len(report.repairs), log.count("user.login")) == (1, 1, 199)


def test_13_the_log_checks_itself(log, folder, receipts):
    sql(folder, "UPDATE entries_1 SET texts = replace(texts, '9400', '1400')")
    with serving(folder) as server:
        admin = server.credential("admin")
        wait_for(lambda: server.call(admin, "GET", "").json()["failures"])
        assert 'tallystick_verification_failures{log="default"} 1' in server.call(admin, "GET", "/metrics").text
