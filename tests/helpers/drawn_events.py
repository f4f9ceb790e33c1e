"""Awkward events for property tests, and the entries that the log would make of them."""

from hypothesis import strategies as st

from tallystick.evidence.entries import Entry, Leaf
from tallystick.log.commit.prepare import prepare_events

TEXT = st.text('a %s"\\\n\0é\u0301§😀', max_size=4) | st.sampled_from(["x" * 21, "x" * 22, "x" * 70])
NAMES = st.sampled_from(["action", "actor.id", "group.id", 'fields.%s"\\', "fields.é", "artifacts.0.digest.sha256"])
EVENT_LISTS = st.lists(st.dictionaries(NAMES, TEXT, min_size=1, max_size=3), max_size=8)


def entries_of(events):
    entries = []
    for index, (event, new) in enumerate(zip(events, prepare_events(events), strict=True)):
        values = dict(zip(event, zip(new.salts.hex(" ", 16).split(), event.values(), strict=True), strict=True))
        entries.append((Entry(Leaf(1, index, new.id.hex(), "event", 0, 0, index, new.item.hex()), values), new))
    return entries
