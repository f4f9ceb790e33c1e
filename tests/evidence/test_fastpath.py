"""The fast path gives the plain path's result or declines, and it declines nothing that is sound."""

import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tallystick import VerificationError
from tallystick.evidence import fastpath, verify
from tallystick.evidence.entries import Entry
from tests.helpers.drawn_events import EVENT_LISTS, entries_of
from tests.helpers.independent import item_hash


def rehashed(entry, name, value):
    """Set a value and make the leaf match, as the key holder could, so that only a check of shape can refuse it."""
    values = entry.values | {name: value}
    return Entry(replace(entry.leaf, item=item_hash(json.loads(json.dumps(values)))), values)


def variants(entry):
    """Ways in which an entry may differ from a new event, some of them sound."""
    name, (salt, text) = next(iter(entry.values.items()))
    loose_salts = ["A" + salt[1:], salt[1:], salt + "0", "g" + salt[1:], salt[1:] + "\n", " " * 32, ""]
    wrong = [(salt, text + "x"), (f"{salt}:{text}"[:32], ""), ("é" + salt[1:], text), "x", "", "ab", "**REDACTED**"]
    leaves = [{"kind": "key"}, {"kind": "erasure"}, {"index": entry.leaf.index + 1}, {"item": "0" * 64}, {"tenant": 3}]
    return [
        entry.blanked({name}),
        entry.blanked(None),
        Entry(entry.leaf, {}),
        Entry(replace(entry.leaf, item=item_hash({})), {}),
        Entry(replace(entry.leaf, kind="key"), None),
        rehashed(entry, "**REDACTED**name", (salt, text)),
        *(rehashed(entry, name, (loose, text)) for loose in loose_salts),
        *(Entry(entry.leaf, entry.values | {name: value}) for value in wrong),
        *(Entry(replace(entry.leaf, **change), entry.values) for change in leaves),
    ]


def outcome(checked):
    try:
        return list(checked)
    except VerificationError:
        return None


def assert_paths_agree(entries, size, start):
    plain = outcome(verify.check_entries(entries, size, start))
    assert fastpath.check_entries(entries, size, start) == plain
    lines = list(enumerate(map(msgspec.json.encode, entries)))
    assert fastpath.check_lines(fastpath.LineBatch(lines, size, start)) == plain
    assert outcome(verify.check_lines(lines, size, start)) == plain
    return plain


@settings(max_examples=300)
@given(EVENT_LISTS, st.data())
def test_it_gives_the_plain_result_or_declines(events, data):
    start = data.draw(st.integers(0, max(0, len(events) - 1)))
    entries = [entry for entry, _ in entries_of(events)][start:]
    for place in data.draw(st.sets(st.sampled_from(range(len(entries))), max_size=2)) if entries else ():
        entries[place] = data.draw(st.sampled_from(variants(entries[place])))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fastpath, "HASHED_AT_ONCE", 3)
        assert_paths_agree(entries, max(start, len(events) + data.draw(st.sampled_from([0, 0, 0, 5, -1]))), start)


def test_each_variant_alone_among_sound_entries():
    first, middle, last = (entry for entry, _ in entries_of([{"action": "a", "group.id": "é%"}] * 3))
    results = [assert_paths_agree([first, variant, last], 3, 0) for variant in variants(middle)]
    assert sum(result is not None for result in results) == 6


@pytest.mark.parametrize(
    "edit",
    [
        lambda line, leaf: line.replace(leaf.id, leaf.id[:-1] + "A"),
        lambda line, leaf: line.replace(leaf.id, leaf.id[:-1]),
        lambda line, leaf: line.replace(leaf.item, leaf.item.upper()),
        lambda line, leaf: line.replace('"seq":1', '"seq":-1'),
        lambda line, leaf: line.replace('"v":1', '"v":1,"v":1'),
        lambda line, leaf: line.replace('"v":1', '"v":1,"w":1'),
        lambda line, leaf: line.replace('"values"', '"more":1,"values"'),
        lambda line, leaf: line.replace('"values":{', '"values":{"action":["","hidden"],'),
    ],
)
def test_a_malformed_line_among_sound_ones_is_refused(edit):
    entries = [entry for entry, _ in entries_of([{"action": "a"}] * 3)]
    lines = [msgspec.json.encode(entry).decode() + "\n" for entry in entries]
    lines[1] = edit(lines[1], entries[1].leaf)
    numbered = list(enumerate(map(str.encode, lines), 1))
    assert fastpath.check_lines(fastpath.LineBatch(numbered, 3, 0)) is None
    with pytest.raises(VerificationError, match="entry 1: line 2 is malformed"):
        list(verify.check_lines(numbered, 3))
