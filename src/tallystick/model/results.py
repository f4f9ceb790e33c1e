"""What the log hands back."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from tallystick.errors import StorageError
from tallystick.model.events import nest
from tallystick.model.times import format_datetime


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


@dataclass(frozen=True, kw_only=True)
class Imported:
    """What became of one source."""

    name: str
    events: int  # How many were recorded now.
    skipped: bool  # Its events were in the log already.
    imported_before: datetime | None
    erased_since: bool = False  # It may have brought back what an erasure took from that earlier import.


@dataclass(frozen=True, kw_only=True)
class Erasure:
    """What was erased, or in a dry run would be."""

    events: int  # Entries changed, which may include the records of earlier erasures,
    dropped: int  # and how many of them lost their whole item.
    values: Mapping[str, int]  # Attribute -> how many of its values.
    groups_forgotten: int  # Groups whose id the log no longer knows.
    saved: int  # Saved searches and exports, and credentials, that held the text or were of such a group.
    entry_ids: tuple[str, ...]  # Of the erasure entries that record this.
    examples: tuple[Event, ...]  # In a dry run, the first few events.
    # After erasing an actor or target: its id or name -> attribute -> how many values still hold it.
    mentions: Mapping[str, Mapping[str, int]]
    # Values about an actor or target that stay while the id goes, so that no erasure by id can find them.
    stranded: Mapping[str, int]
    # Attributes whose key holds the text, and stays.
    in_keys: tuple[str, ...]
    held: Mapping[str, int]  # With `skip_held`: legal hold -> how many events and ids it kept.


def describe_erasure(erasure: Erasure, *, complete: bool) -> dict[str, object]:
    """As JSON-ready data. `complete` says that no copy is left in the database's files."""
    return {**vars(erasure), "examples": [event.to_dict() for event in erasure.examples], "complete": complete}


class ErasurePending(StorageError):
    """The erasure is recorded, but copies of the values are still in the database's files.

    They go at the next `Log.finish_erasures`, or when the log is next opened or closed with nobody in the way.
    """

    def __init__(self, message: str, erasure: Erasure) -> None:
        super().__init__(message, erasure)
        self.erasure = erasure

    def __str__(self) -> str:
        return str(self.args[0])
