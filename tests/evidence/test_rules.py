"""Logs that are properly signed, and break a rule all the same."""

import pytest

from tallystick import VerificationError
from tallystick.evidence.rules import CrossEntryRules, EntryFacts
from tests.helpers.independent import KEY, entry, erasure, export, marker
from tests.helpers.support import fails, verify_lines


def event(blank=(), dropped=False, group=None, **leaf):
    line = entry({"action": "a", "actor.id": "u", **({"group.id": group} if group else {})}, **leaf)
    line["values"].update({name: marker(line["values"][name]) for name in blank})
    return {**line, "values": None} if dropped else line


def without(name, line):
    line["values"][name] = marker(line["values"][name])
    return line


@pytest.mark.parametrize(
    "entries",
    [
        [],
        [event(["actor.id"]), erasure([(["actor.id", "source_ip"], [0, 0])])],
        [event(dropped=True), erasure([(["actor.id"], [0, 0])]), erasure([(None, [0, 1])])],
        [event(["action", "actor.id"]), erasure([(["action"], [0, 0])]), erasure([(["actor.id"], [0, 0])])],
        [without("reason", erasure([])), erasure([(["reason"], [0, 0])])],
        [
            event(["group.id"], group="g", tenant=1),
            erasure([(["group.id"], [0, 0])], tenant=1),
            event(group="g", tenant=2),
        ],
        [entry({"key": "k"}, kind="key")],
    ],
)
def test_accepted(entries):
    assert verify_lines(export(entries), KEY).entries == len(entries)


@pytest.mark.parametrize(
    ("entries", "index", "reason"),
    [
        ([event(), event(seq=2)], 1, "seq 2 in tenant 0, where 1 is due"),
        ([event(received=5), event(received=4)], 1, "received earlier"),
        ([event(group="g")], 0, "tenant 0"),
        ([event(tenant=1)], 0, "tenant 1"),
        ([event(group="g", tenant=1), event(group="h", tenant=1)], 1, "another group's"),
        ([event(group="g", tenant=1), event(group="g", tenant=2)], 1, "another group's"),
        ([event(), event(["actor.id"]), erasure([(["action"], [0, 0])])], 0, "'action' is back"),
        ([event(), erasure([(None, [0, 0])])], 0, "its item is back"),
        ([event(["action", "actor.id"]), erasure([(["action"], [0, 0])])], 0, "'actor.id' is blank"),
        ([event(dropped=True), erasure([(["action", "actor.id"], [0, 0])])], 0, "its item is missing"),
        (
            [
                event(["actor.id"], group="g", tenant=1),
                erasure([], tenant=2),
                erasure([(["actor.id"], [0, 0])], tenant=2),
            ],
            0,
            "is blank",
        ),
        ([erasure([(["actor.id"], [1, 1])]), event(["actor.id"])], 0, "not of earlier entries"),
        ([event(), event(), erasure([([], [1, 0])])], 2, "not of earlier entries"),
        ([without("erases", erasure([])), erasure([(["erases"], [0, 0])])], 0, "no longer says what it erased"),
        ([{**erasure([]), "values": None}, erasure([(None, [0, 0])])], 0, "item of this erasure entry is missing"),
        ([erasure("[ ]")], 0, "not canonical"),
        ([erasure("{}")], 0, "malformed"),
        ([event(v=2)], 0, "malformed"),
        ([event(id="A" * 32)], 0, "malformed"),
        ([event(note="x")], 0, "malformed"),
    ],
)
def test_refused(entries, index, reason):
    with fails(index, reason):
        verify_lines(export(entries), KEY)


def test_a_group_of_a_log_with_more_entries_than_32_bits_count():
    rules, whole, blank = CrossEntryRules(), (("action",), ()), ((), ("action",))
    for seq, (index, shape) in enumerate([(7, whole), (2**32, whole), (2**53 - 1, blank)]):
        rules.add(EntryFacts(index, 0, 0, seq, b"", *shape, None, None))
    with pytest.raises(VerificationError, match=f"entry {2**53 - 1}: 'action' is blank"):
        rules.finish()
