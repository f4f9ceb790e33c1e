"""The feed: a log's entries, or one group's, in the log's order from a position.

A position is the index of the last entry that the reader has had, or `START`. Entries are committed in order of index,
so a reader that goes on from its position misses none. A page's cost does not depend on where it begins.
"""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from tallystick.errors import SEE_REPAIR, InputError, VerificationError, quoted, require_text
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases
from tallystick.evidence.results import to_event
from tallystick.log.search.planner import MAX_PAGE
from tallystick.log.state.head import open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.tenants import find_current, find_tenant
from tallystick.model.results import START, Event, Feed, Touched
from tallystick.store.protocol import Snapshot, Tenant

MAX_FEED_BYTES = 4 << 20
MAX_IDS = 10_000  # For one erasure entry. That is 350 kB of JSON, and more than it can have ranges.

_ID_BYTES = 100


class Stretch(NamedTuple):
    """The stored entries of one page, each also as an `Event`, with the position after them."""

    entries: list[Entry]
    feed: Feed


def read_feed(
    view: Snapshot,
    keys: Keyring,
    after: int = START,
    *,
    group: str | int | None = None,
    limit: int = 1000,
    max_bytes: int = MAX_FEED_BYTES,
) -> Feed:
    """Return up to `limit` entries that follow the index `after`. The page ends with the one that passes `max_bytes`.

    `group` is a group's id, or its tenant number, which still works once the id is erased. An unknown group has no
    entries yet. An entry that is missing or unreadable ends the page, and raises VerificationError if it comes first.
    """
    return read_stretch(view, keys, after, group=group, limit=limit, max_bytes=max_bytes).feed


def read_stretch(
    view: Snapshot, keys: Keyring, after: int, *, group: str | int | None, limit: int, max_bytes: int = MAX_FEED_BYTES
) -> Stretch:
    """Return the page that `read_feed` does, together with its entries as they are stored."""
    _check_page(after, limit)
    size = open_head(view, keys).checkpoint.size
    if group is None:
        indexes = range(after + 1, size)
        stored, due = view.entries_at(indexes[:limit]), len(indexes)
    elif tenant := find_tenant(view, keys, group if isinstance(group, int) else require_text("the group", group)):
        seqs = range(_first_after(view, tenant, after, size), tenant.size)
        stored, due = _entries_in(view, tenant.number, seqs[:limit]), len(seqs)
    else:
        stored, due = iter(()), 0
    entries, events = list[Entry](), list[Event]()
    try:
        for entry in stored:
            event = to_event(entry)
            if entry.leaf.kind == "erasure":
                event = replace(event, touches=_touched_by(view, keys, entry))
            entries.append(entry)
            events.append(event)
            max_bytes -= entry.weight() + _ID_BYTES * sum(len(touched.ids) for touched in event.touches)
            if max_bytes <= 0:
                break
    except VerificationError:
        if not events:
            raise
    return Stretch(
        entries, Feed(events=tuple(events), after=events[-1].index if events else after, more=len(events) < due)
    )


def count_after(view: Snapshot, keys: Keyring, after: int, group: str | None) -> int:
    """Return how many entries of the log, or of the group, follow the index `after`.

    Unlike `read_feed`, this raises VerificationError if the group's record was deleted, or an old one put back.
    """
    if group is None:
        return max(view.end() - 1 - after, 0)
    tenant = find_current(view, keys, open_head(view, keys).checkpoint, group)
    return tenant.size - _first_after(view, tenant, after, view.end()) if tenant else 0


def has_more(view: Snapshot, keys: Keyring, after: int, group: str | None) -> bool:
    """Return whether any entry follows the index `after`, without reading one."""
    if group is None:
        return view.end() > after + 1
    tenant = find_tenant(view, keys, group)
    return tenant is not None and tenant.size > 0 and _is_later(view, tenant, after, tenant.size - 1)


def _check_page(after: int, limit: int) -> None:
    if not (type(after) is int and START <= after < 2**53):
        raise InputError(f"`after` is an entry's index, or {START} for the start of the log, not {quoted(after)}")
    if not (type(limit) is int and 1 <= limit <= MAX_PAGE):
        raise InputError(f"a page holds 1 to {MAX_PAGE:,} events")


def _first_after(view: Snapshot, tenant: Tenant, after: int, size: int) -> int:
    """Return the seq that follows those of the tenant's entries whose index is at most `after`."""
    is_later = partial(_is_later, view, tenant, after)
    if tenant.size and not is_later(tenant.size - 1):  # Most polls find nothing new.
        return tenant.size
    with suppress(VerificationError):  # A reader's position is usually one of the group's own entries.
        if 0 <= after < size and (leaf := view.entry(after).leaf).tenant == tenant.number:
            return leaf.seq + 1
    # The tenant has no more entries on either side of the position than the log has.
    lowest, highest = max(0, tenant.size - max(0, size - after - 1)), min(tenant.size, after + 1)
    return bisect_left(range(highest), True, min(lowest, highest), key=is_later)


def _is_later(view: Snapshot, tenant: Tenant, after: int, seq: int) -> bool:
    # A missing entry counts as the next one that is stored, so that a reader who has not had it meets the gap.
    return all(place.index > after for place in view.places_of(tenant.number, seq, 1))


def _entries_in(view: Snapshot, tenant: int, seqs: range) -> Iterator[Entry]:
    places = view.places_of(tenant, seqs.start, len(seqs))
    gapless = [place.index for place, seq in zip(places, seqs, strict=False) if place.seq == seq]
    yield from view.entries_at(gapless)
    if len(gapless) < len(seqs):
        raise VerificationError(
            f"the group's entry with seq {seqs[len(gapless)]} is missing from the database. {SEE_REPAIR}"
        )


def _touched_by(view: Snapshot, keys: Keyring, erasure: Entry) -> tuple[Touched, ...]:
    """Return the entries in each of the erasure's ranges: by their bounds, and up to `MAX_IDS` by id."""
    number, ranges = erasure.leaf.tenant, parse_erases(erasure)
    tenant = find_tenant(view, keys, number)
    spare, listed = max(0, MAX_IDS - len(ranges)), []  # Each range lists at least its first entry.
    for first, last in (erased.seq for erased in ranges):
        listed.append(range(first, last + 1)[: 1 + spare])
        spare -= len(listed[-1]) - 1
    places = view.places_at(number, sorted({*chain(*listed), *(erased.seq[1] for erased in ranges)}))
    touches = []
    for erased, seqs in zip(ranges, listed, strict=True):
        first, last = erased.seq
        if found := [places[seq] for seq in seqs if seq in places]:  # A row that is lost cannot be named.
            touches.append(
                Touched(
                    attributes=erased.attributes,
                    ids=tuple(place.id for place in found),
                    count=last - first + 1,
                    group=tenant.group if tenant else None,
                    first_index=found[0].index,
                    last_index=places.get(last, found[-1]).index,
                )
            )
    return tuple(touches)
