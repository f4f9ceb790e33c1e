"""Turning entries and notices into the batch that one call carries."""

import os
from collections.abc import Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Any

from tallystick.log.state.settings import Stream
from tallystick.model.events import FIXED_ATTRIBUTES, OWN_PREFIX, AttributePatterns
from tallystick.model.results import Event
from tallystick.model.times import now, to_datetime
from tallystick.streams.destinations.base import ENTRIES, Batch, Destination
from tallystick.streams.ocsf import to_ocsf

MAX_ENTRIES = 1000  # That is Datadog's limit.

_CUTS = (65_536, 4096, 256)  # The lengths to which the values of a record that is too large are cut, in turn.
_LAST_CUT = 100


def pack(stream: Stream, destination: Destination, events: Sequence[Event], room: int, largest: int) -> Batch:
    """Return a batch of as many of the first events as fit in `room` bytes, and at least one.

    A record of more than `largest` bytes is shortened.
    """
    omitted, records = AttributePatterns(stream.omit), list[bytes]()
    for event in events:
        record = _fitted(stream, destination, _without(event, omitted) if stream.omit else event, largest)
        room -= len(record) + 1
        if room < 0 and records:
            break
        records.append(record)
    ends = f"{stream.id} {events[0].id} {events[len(records) - 1].id}"
    indexes = [event.index for event in events[: len(records)]]
    return Batch(sha256(ends.encode()).hexdigest()[:32], ENTRIES, indexes, records)


def notice(stream: Stream, destination: Destination, action: str, description: str, *, is_failure: bool) -> Batch:
    """Return a batch with a message from the server. It has the form of an entry, but is none, and so has no index."""
    moment, action = to_datetime(now()), OWN_PREFIX + action
    values = {"action": action, "description": description} | ({"is_failure": "true"} if is_failure else {})
    event = Event(
        id=os.urandom(16).hex(), index=0, kind="notice", received=moment, time=moment, values=values, dropped=False
    )
    document = event.to_dict()
    del document["index"]
    return Batch(event.id, action, [], [_record(stream, destination, event, document)])


def _without(event: Event, omitted: AttributePatterns) -> Event:
    values = {name: text for name, text in event.values.items() if name not in omitted}
    touches = tuple(replace(one, group=None) for one in event.touches) if "group.id" in omitted else event.touches
    return replace(event, values=values, touches=touches, time=event.received if "created" in omitted else event.time)


def _fitted(stream: Stream, destination: Destination, event: Event, largest: int) -> bytes:
    """Return the event's record. If that would be too large, shorten the event, and say so in it."""
    record = _record(stream, destination, event, event.to_dict())
    for length in (*_CUTS, _LAST_CUT):
        if len(record) <= largest:
            break
        values = {name: text and text[:length] for name, text in event.values.items()}
        # An erasure's ranges keep their bounds and counts, from which a recipient can tell what it touched.
        touches = tuple(replace(one, ids=one.ids[:length]) for one in event.touches)
        if length == _LAST_CUT:
            values = {name: text for name, text in values.items() if name in FIXED_ATTRIBUTES}
            touches = tuple(replace(one, ids=one.ids[:1]) for one in touches[:10])
        short = replace(event, values=values, touches=touches)
        record = _record(stream, destination, short, short.to_dict() | {"shortened": True})
    return record


def _record(stream: Stream, destination: Destination, event: Event, document: dict[str, Any]) -> bytes:
    return destination.record(to_ocsf(event, document, destination.source) if stream.ocsf else document, event)
