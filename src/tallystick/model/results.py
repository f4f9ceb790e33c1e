"""What the log hands back."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from tallystick.evidence.entries import Entry, Leaf
from tallystick.log.search.index import time_of
from tallystick.model.events import nest
from tallystick.model.times import format_datetime, to_datetime


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """The event is durable, and covered by the signed checkpoint."""

    id: str
    index: int
    received: datetime


@dataclass(frozen=True, kw_only=True)
class Event:
    """A stored event, or the record of an erasure or of a new key."""

    id: str
    index: int
    kind: str  # "event", "erasure" or "key".
    received: datetime
    time: datetime  # `created`, or failing that `received`.
    values: Mapping[str, str | None]  # Attribute -> text, or None if it is erased.
    dropped: bool  # The whole item is erased, so `values` is empty.

    def to_dict(self) -> dict[str, Any]:
        """The event nested as it was sent, plus id, index and received.

        An erased value is None and is listed under "erased", where "*" stands for the whole item.
        """
        event = {
            "id": self.id,
            "index": self.index,
            "received": format_datetime(self.received),
            **nest(self.values),
        }
        if self.kind != "event":
            event["kind"] = self.kind
        if erased := ["*"] if self.dropped else [name for name, text in self.values.items() if text is None]:
            event["erased"] = erased
        return event


@dataclass(frozen=True, kw_only=True)
class Page:
    """Events, newest first. `cursor` leads to the next page, and is None on the last."""

    events: tuple[Event, ...]
    cursor: str | None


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
