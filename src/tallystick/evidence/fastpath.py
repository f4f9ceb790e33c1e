"""The one shortcut in verification: hashing the values of many events in one pass.

`check_entries` and `check_lines` each give exactly what the function of the same name in `verify` gives, or decline by
returning None. They never reject anything: the caller then runs the plain path, which finds the fault and names it. A
property test checks that the two paths agree, and the verifier is complete without this module.
"""

from collections.abc import Callable, Iterable, Sequence
from hashlib import sha256
from itertools import chain, compress
from operator import itemgetter
from typing import Any, NamedTuple

from tallystick.errors import VerificationError
from tallystick.evidence.entries import INCIDENTS, Entry
from tallystick.evidence.items import escape, name_digest
from tallystick.evidence.reading import Line, parse_lines
from tallystick.evidence.rules import EntryFacts
from tallystick.model.batches import chunks
from tallystick.model.shapes import Names, per_shape
from tallystick.schemes.item_hash import ItemError

# Events are hashed this many at a time, so that they and their intermediate results stay in the processor's cache.
HASHED_AT_ONCE = 32


class LineBatch(NamedTuple):
    """Consecutive lines of a full export. The first should be entry `start` of a log of `size` entries."""

    lines: list[Line]
    size: int
    start: int


def check_lines(batch: LineBatch) -> list[EntryFacts] | None:
    """Return what `verify.check_lines` yields for the batch, or None to decline."""
    checked: list[EntryFacts] = []
    for lines in chunks(batch.lines, HASHED_AT_ONCE):
        try:
            entries = list(parse_lines(lines, Entry))
        except VerificationError:
            return None
        if (facts := check_entries(entries, batch.size, batch.start + len(checked))) is None:
            return None
        checked += facts
    return checked


def check_entries(entries: Sequence[Entry], size: int, start: int) -> list[EntryFacts] | None:
    """Return what `verify.check_entries` yields, or None to decline.

    Events with no blank are hashed together. Every other entry is checked alone, as on the plain path.
    """
    end = start + len(entries)
    if end > size or [entry.leaf.index for entry in entries] != list(range(start, end)):
        return None
    are_intact = list(map(_is_intact_event, entries))
    try:
        if not _match_their_leaves(list(compress(entries, are_intact))):
            return None
        return [
            _facts_of_intact(entry) if is_intact else _check_alone(entry)
            for entry, is_intact in zip(entries, are_intact, strict=True)
        ]
    except (VerificationError, ItemError):
        return None


def hash_items(shapes: Iterable[Names], values: Iterable[tuple[str, str]]) -> list[bytes]:
    """Return the item hashes of events that have values and no marker. The log also hashes new events with this.

    `shapes` has each event's attribute names. `values` has the (salt, text) pairs of all the events in one sequence, in
    the order of those names. The salts are not checked here.
    """
    # Most texts have nothing to escape, so the test that `escape` begins with is repeated here to save the call.
    digests = [
        sha256(f"u{salt}:{text if text.isascii() and '%' not in text else escape(text)}".encode()).digest()
        for salt, text in values
    ]
    items, start = [], 0
    for tag_and_names, in_order, width in map(_layout, shapes):
        parts = tag_and_names + digests[start : start + width]
        items.append(sha256(b"".join(in_order(parts))).digest())
        start += width
    return items


def _is_intact_event(entry: Entry) -> bool:
    """Return whether the entry is an event that has values, none of which is a marker."""
    return entry.leaf.kind == "event" and bool(entry.values and str not in map(type, entry.values.values()))


def _facts_of_intact(event: Entry) -> EntryFacts:
    """Return `EntryFacts.of(event)`, without looking for the markers that an intact event cannot have."""
    leaf, values = event.leaf, event.values or {}
    group = values["group.id"][1] if "group.id" in values else None
    incident = event if "action" in values and values["action"][1] in INCIDENTS else None
    return EntryFacts(
        leaf.index, leaf.received, leaf.tenant, leaf.seq, leaf.hash(), tuple(values), (), group, None, incident
    )


def _check_alone(entry: Entry) -> EntryFacts:
    entry.verify_item()
    return EntryFacts.of(entry)


def _match_their_leaves(entries: Sequence[Entry]) -> bool:
    """Return whether all of these intact events have well-formed salts, and values that hash to their leaf's `item`."""
    all_values: list[dict[str, Any]] = [entry.values or {} for entry in entries]
    values = list(chain.from_iterable(map(dict.values, all_values)))
    salts = [salt for salt, _ in values]
    if set(map(len, salts)) - {32} or "".join(salts).encode().translate(None, b"0123456789abcdef"):
        return False  # A salt is not 32 hex digits.
    items = hash_items(map(tuple, all_values), values)
    return [item.hex() for item in items] == [entry.leaf.item for entry in entries]


@per_shape
def _layout(names: Names) -> tuple[list[bytes], Callable[[list[bytes]], Any], int]:
    """Work out once what all events with these names share: the names' digests, and the order of the pairs.

    Returns a list of the tag `d` and the names' digests, a function, and the number of names. Given that list followed
    by the values' digests, the function returns them all in the order in which the item hash joins them. The names'
    digests alone decide that order, because they come first in each pair and no two are equal.
    """
    tag_and_names, width = [b"d", *map(name_digest, names)], len(names)
    places = sorted(range(1, width + 1), key=tag_and_names.__getitem__)
    return tag_and_names, itemgetter(0, *(each for place in places for each in (place, place + width))), width
