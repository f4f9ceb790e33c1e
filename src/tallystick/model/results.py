"""The result objects that `Log` and the client return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from tallystick.errors import StorageError, VerificationError
from tallystick.model.events import nest
from tallystick.model.times import format_datetime

START = -1  # The position in a feed that comes before every entry.
MAX_WAIT = 60  # The most seconds that one request to a server's feed may wait.


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """The acknowledgement of one recorded event, which is durable and covered by the signed checkpoint."""

    id: str
    index: int
    received: datetime


@dataclass(frozen=True, kw_only=True)
class Touched:
    """Entries that lost the same values: all `count` of those in `group` from `first_index` to `last_index`."""

    attributes: tuple[str, ...] | None  # None if each event lost its whole item.
    ids: tuple[str, ...]  # In order. An erasure entry lists up to 10,000 in all, so there may be fewer than `count`.
    count: int
    group: str | None  # None for the entries of no group, and once the group's id is erased.
    first_index: int
    last_index: int

    def to_dict(self) -> dict[str, Any]:
        attributes = None if self.attributes is None else list(self.attributes)
        return {**vars(self), "attributes": attributes, "ids": list(self.ids)}


@dataclass(frozen=True, kw_only=True)
class Event:
    """A stored event, or the record of an erasure or of a new key."""

    id: str
    index: int
    kind: str  # "event", "erasure" or "key".
    received: datetime
    time: datetime  # `created`, or else when it arrived: `received`, unless a wrong clock has left that too late.
    values: Mapping[str, str | None]  # Attribute -> text, or None if it is erased.
    dropped: bool  # The whole item is erased, so `values` is empty.
    touches: tuple[Touched, ...] = ()  # What an erasure took, and from which entries. Only a feed fills this in.

    def to_dict(self) -> dict[str, Any]:
        """Return the event nested as it was sent, with its id, index and time of receipt.

        An erased value is None and is listed under "erased", where "*" stands for the whole item. "time" is there
        only if neither "created" nor "received" gives it.
        """
        event = {
            "id": self.id,
            "index": self.index,
            "received": format_datetime(self.received),
            **nest(self.values),
        }
        if self.time != self.received and not self.values.get("created"):
            event["time"] = format_datetime(self.time)
        if self.kind != "event":
            event["kind"] = self.kind
        if erased := ["*"] if self.dropped else [name for name, text in self.values.items() if text is None]:
            event["erased"] = erased
        if self.touches:
            event["touches"] = [touched.to_dict() for touched in self.touches]
        return event


@dataclass(frozen=True, kw_only=True)
class Page:
    """One page of search results, newest first. `cursor` leads to the next page, and is None on the last."""

    events: tuple[Event, ...]
    cursor: str | None


@dataclass(frozen=True, kw_only=True)
class Feed:
    """One page of entries in the log's order. To go on, ask for those that follow `after`."""

    events: tuple[Event, ...]
    after: int  # The index of the last of them. If there are none, the position that was asked for.
    more: bool  # Further entries were there already.


@dataclass(frozen=True, kw_only=True)
class Imported:
    """The outcome of importing one file or other source."""

    name: str
    events: int  # How many events this import recorded.
    skipped: bool  # The source's events were in the log already, so none was recorded.
    imported_before: datetime | None  # When the same source was imported earlier, if it was.
    erased_since: bool = False  # This import may have brought back values that were erased from the earlier one.
    resumed_after: int = 0  # How many of its events an interrupted import had recorded already.


@dataclass(frozen=True, kw_only=True)
class Erasure:
    """A report of what an erasure removed, or in a dry run would remove."""

    events: int  # How many entries were changed. They may include the records of earlier erasures.
    dropped: int  # How many of those entries lost their whole item.
    values: Mapping[str, int]  # Attribute -> how many of its values were erased.
    groups_forgotten: int  # How many groups' ids the log no longer knows.
    # How many saved searches, saved exports and credentials contained the text or belonged to a forgotten group.
    saved: int
    entry_ids: tuple[str, ...]  # The ids of the erasure entries that record this erasure.
    examples: tuple[Event, ...]  # In a dry run, the first few events.
    # After erasing an actor or target: each text that was erased -> attribute -> how many values still contain it.
    mentions: Mapping[str, Mapping[str, int]]
    # Attribute -> how many values about an actor or target stay although its id is erased. No later erasure by id can
    # find them.
    stranded: Mapping[str, int]
    # The attributes whose name contains the text. Erasing a value does not remove its name.
    in_keys: tuple[str, ...]
    held: Mapping[str, int]  # With `skip_held`: legal hold -> how many events and ids it kept.
    # Those of `mentions` that are distinctive, and so safe to erase wherever they are. After `forget`, those it took.
    identifiers: tuple[str, ...] = ()
    # With `containing`: attribute -> how many values stay because they have an email only inside a longer one.
    glued: Mapping[str, int] = field(default_factory=dict)
    # The indexes of up to 1,000 entries that may match, but are damaged and so are left as they are.
    damaged: tuple[int, ...] = ()
    # Up to 1,000 erased texts that may be in more values than `mentions` says, since the search for them was cut short.
    cut_short: tuple[str, ...] = ()


Why = Literal["remains", "glued", "shared", "number", "word", "part", "foreign", "other"]


@dataclass(frozen=True, kw_only=True)
class Leftover:
    """A text of the person's that stays in some values, for the operator to decide. See docs/forgetting.md."""

    text: str
    why: Why
    count: int  # How many values contain it.
    by_group: Mapping[str, Mapping[str, int]]  # Group, or "" for none -> attribute -> how many.
    examples: tuple[Mapping[str, str], ...]  # Up to three, each with its "event" id, "attribute" and "text".


@dataclass(frozen=True, kw_only=True)
class Forgetting(Erasure):
    """A report of what forgetting a person removed, or in a dry run would remove, and of what stays."""

    by_group: Mapping[str, Mapping[str, int]]  # Group, or "" for none -> attribute -> how many values went.
    left: tuple[Leftover, ...]
    # Type -> how many events have a target of that type with the person's id, which was not taken to be them.
    target_types: Mapping[str, int]
    # This call finished an earlier one, or repeats its result. What that one left is known at most by place.
    resumed: bool = False
    # JSON-ready evidence of the erasure, for `verify`. It is None in a dry run, and if nothing matched.
    certificate: Mapping[str, Any] | None = None
    streams: tuple[str, ...] = ()  # Those that were already sent some of the values. No erasure reaches their copies.


def describe_erasure(erasure: Erasure, *, complete: bool) -> dict[str, object]:
    """Return the report as JSON-ready data. `complete` says that no copy is left in the database's files."""
    left = {"left": [vars(one) for one in erasure.left]} if isinstance(erasure, Forgetting) else {}
    return {**vars(erasure), **left, "examples": [event.to_dict() for event in erasure.examples], "complete": complete}


class ErasurePending(StorageError):
    """The erasure is recorded, but copies of the values are still in the database's files.

    The next `Log.finish_erasures` removes them, as does opening or closing the log, unless a reader or writer blocks
    that. `erasure` is the report that `erase` would have returned.
    """

    def __init__(self, message: str, erasure: Erasure) -> None:
        super().__init__(message, erasure)
        self.erasure = erasure

    def __str__(self) -> str:
        return str(self.args[0])


class ErasureIncomplete(VerificationError):
    """The intact entries are erased, but damaged ones had to be left. `erasure` is the report, and lists those."""

    def __init__(self, erasure: Erasure) -> None:
        more = f" and {len(erasure.damaged) - 1} more" * (len(erasure.damaged) > 1)
        done = f"{erasure.events} intact {'event was' if erasure.events == 1 else 'events were'} erased"
        advice = "run `tallystick repair`, and then erase again"
        super().__init__(f"it{more} had to be left because of damage, while {done}: {advice}", erasure.damaged[0])
        self.erasure = erasure
        self.args = (erasure,)
