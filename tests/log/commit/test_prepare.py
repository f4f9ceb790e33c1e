"""The quick ways with a batch give what the plain ways give with each event."""

import io
import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick import VerificationError
from tallystick.evidence.entries import Entry, Leaf
from tallystick.evidence.inspection import inspect, inspect_all, inspect_file
from tallystick.evidence.items import hash_values
from tallystick.evidence.reading import DocumentReader
from tallystick.log.commit.prepare import prepare
from tallystick.log.search.index import file_entries
from tallystick.model.batches import as_batch, as_events, for_each_event
from tallystick.store.rows import pack_values
from tests.helpers.independent import item_hash

TEXT = st.text('a %s"\\\n\0é\u0301§😀', max_size=4) | st.sampled_from(["x" * 21, "x" * 22, "x" * 70])
NAMES = st.sampled_from(["action", "actor.id", "group.id", 'fields.%s"\\', "fields.é", "artifacts.0.digest.sha256"])
EVENTS = st.lists(st.dictionaries(NAMES, TEXT, min_size=1, max_size=3), max_size=8)


def entries_of(events):
    entries = []
    for index, (event, new) in enumerate(zip(events, prepare(events), strict=True)):
        values = dict(zip(event, zip(new.salts.hex(" ", 16).split(), event.values(), strict=True), strict=True))
        entries.append((Entry(Leaf(1, index, new.id.hex(), "event", 0, 0, index, new.item.hex()), values), new))
    return entries


@given(EVENTS)
def test_a_batch_keeps_its_events_and_their_order(events):
    assert json.dumps(for_each_event(as_events, as_batch(events))) == json.dumps(events)


@given(EVENTS)
def test_what_is_prepared_fits_each_event(events):
    for entry, new in entries_of(events):
        assert new.item.hex() == hash_values(entry.values) == item_hash(json.loads(json.dumps(entry.values)))
        assert (new.salts, new.texts) == pack_values(entry)
        assert (new.terms, new.group) == (file_entries([entry])[0].terms, entry.texts().get("group.id"))


@given(EVENTS, st.data())
def test_a_batch_is_inspected_as_each_entry_is(events, data):
    entries = [entry for entry, _ in entries_of(events)]
    for place, entry in enumerate(entries):
        name, (salt, text) = next(iter(entry.values.items()))
        wrong = [(salt, text + "x"), (salt.upper(), text), (salt[1:], text), (f"{salt}:{text}"[:32], ""), "x", ""]
        entries[place] = data.draw(
            st.just(entry)
            | st.sampled_from([entry.blanked({name}), entry.blanked(None), Entry(entry.leaf, {})])
            | st.sampled_from([Entry(entry.leaf, entry.values | {name: value}) for value in wrong])
        )
    assert inspect_all(entries) == list(map(inspect, entries))
    assert inspect_lines(msgspec.json.Encoder().encode_lines(entries)) == list(map(inspect, entries))


def inspect_lines(data):
    return list(inspect_file(DocumentReader(io.BytesIO(data)), 1))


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
    with pytest.raises(VerificationError, match="entry 1: line 2 is malformed"):
        inspect_lines("".join(lines).encode())
