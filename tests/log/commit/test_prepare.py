"""Preparing a batch by columns gives the same results as handling each event by itself."""

import json

from hypothesis import given

from tallystick.evidence.items import hash_values
from tallystick.log.search.index import index_records
from tallystick.model.batches import as_batch, as_events, for_each_event
from tallystick.store.rows import pack_values
from tests.helpers.drawn_events import EVENT_LISTS, entries_of
from tests.helpers.independent import item_hash


@given(EVENT_LISTS)
def test_a_batch_keeps_its_events_and_their_order(events):
    assert json.dumps(for_each_event(as_events, as_batch(events))) == json.dumps(events)


@given(EVENT_LISTS)
def test_what_is_prepared_fits_each_event(events):
    for entry, new in entries_of(events):
        assert new.item.hex() == hash_values(entry.values) == item_hash(json.loads(json.dumps(entry.values)))
        assert (new.salts, new.texts) == pack_values(entry)
        assert (new.terms, new.group) == (index_records([entry])[0].terms, entry.texts().get("group.id"))
