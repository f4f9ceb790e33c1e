"""Conversion of entries to the `Event` and `Receipt` that callers see. The verifier does not use this module."""

from contextlib import suppress

from tallystick.errors import InputError
from tallystick.evidence.entries import Entry, Leaf
from tallystick.model.results import Event, Receipt
from tallystick.model.times import arrival_time, parse_time, to_datetime


def time_of(entry: Entry) -> int:
    """Return when the event happened, in Unix milliseconds: its `created`, or else when it arrived."""
    created = entry.values and entry.values.get("created")
    if isinstance(created, tuple):
        with suppress(InputError):  # `created` is malformed only in an edited row, which verification reports.
            return parse_time(created[1])
    return arrival_of(entry.leaf)


def arrival_of(leaf: Leaf) -> int:
    """Return when the entry really arrived. That is its `received`, unless a wrong clock has left that too late."""
    return arrival_time(leaf.id, leaf.received)


def to_receipt(leaf: Leaf) -> Receipt:
    return Receipt(id=leaf.id, index=leaf.index, received=to_datetime(leaf.received))


def to_event(entry: Entry) -> Event:
    return Event(
        id=entry.leaf.id,
        index=entry.leaf.index,
        kind=entry.leaf.kind,
        received=to_datetime(entry.leaf.received),
        time=to_datetime(time_of(entry)),
        values=entry.texts_or_none(),
        dropped=entry.values is None,
    )
