"""All that can be checked of an entry by itself, and so in any process. The ledger checks the rest."""

from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import chain, repeat
from typing import Any

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.batches import in_runs, places_by
from tallystick.evidence.entries import Entry
from tallystick.evidence.items import are_salts, hash_items
from tallystick.evidence.reading import DocumentReader, Lines, decode_line, malformed_line
from tallystick.evidence.shapes import Names
from tallystick.parallel import spread
from tallystick.schemes.item_hash import ItemError

_DECODER = msgspec.json.Decoder(Entry)
_LINES_AT_ONCE = 64  # Decoded, many more would not fit the processor's cache.


class Inspected(msgspec.Struct, array_like=True, gc=False):
    """What the rules between entries need to know of one."""

    index: int
    received: int
    tenant: int
    seq: int
    leaf_hash: bytes
    fault: str | None  # Why its values do not fit its leaf.
    shape: bytes  # JSON: whether it is an event, the attributes with text and the blank ones; both null if dropped.
    group: str | None
    whole: Entry | None  # Only if it is not an event.


def inspect_all(entries: Sequence[Entry]) -> list[Inspected]:
    inspected: list[Any] = [None] * len(entries)
    for names, places in places_by(map(_names_if_whole, entries)).items():
        alike = [entries[place] for place in places]
        for place, result in zip(places, _inspect_whole(names, alike) or map(inspect, alike), strict=True):
            inspected[place] = result
    return inspected


def inspect(entry: Entry) -> Inspected:
    leaf, texts, fault = entry.leaf, entry.texts(), None
    try:
        entry.verify_item()
    except VerificationError as error:
        fault = error.reason
    names = (None, None) if entry.values is None else (tuple(texts), entry.blanks())
    shape, group = msgspec.json.encode((leaf.kind == "event", *names)), texts.get("group.id")
    whole = None if leaf.kind == "event" else entry
    return Inspected(leaf.index, leaf.received, leaf.tenant, leaf.seq, leaf.hash(), fault, shape, group, whole)


def inspect_file(reader: DocumentReader, jobs: int) -> Generator[Inspected, None, None]:
    """The remaining lines of a full export."""
    position = 0
    with closing(spread(_inspect_lines, reader.batches(), jobs)) as results:
        for inspected, complaint in results:
            yield from inspected
            position += len(inspected)
            if complaint is not None:
                raise VerificationError(complaint, position)


def _inspect_lines(lines: Lines) -> tuple[list[Inspected], str | None]:
    """Up to the first line that is malformed, if any, and what is wrong with that."""
    inspected: list[Inspected] = []
    for run in in_runs(lines, _LINES_AT_ONCE):
        entries: list[Entry] = []
        for number, line in run:
            try:
                entries.append(decode_line(line, _DECODER))
            except (msgspec.DecodeError, ValueError) as error:
                return inspected + inspect_all(entries), malformed_line(number, error)
        inspected += inspect_all(entries)
    return inspected, None


def _names_if_whole(entry: Entry) -> Names:
    """The attributes of an event of which nothing is erased. For any other entry, none."""
    values = entry.values
    return tuple(values) if values and entry.leaf.kind == "event" and str not in map(type, values.values()) else ()


def _inspect_whole(names: Names, entries: Sequence[Entry]) -> list[Inspected] | None:
    """The usual case, quickly. None if anything is wrong with any of the entries."""
    if not names:
        return None
    pairs = chain.from_iterable([(entry.values or {}).values() for entry in entries])
    parts, step = list(chain.from_iterable(pairs)), 2 * len(names)
    if not are_salts(parts[::2]):
        return None
    salts, columns = ([parts[place::step] for place in range(start, step, 2)] for start in (0, 1))
    leaves = [entry.leaf for entry in entries]
    try:
        if b"".join(hash_items(names, salts, columns)).hex() != "".join([leaf.item for leaf in leaves]):
            return None
    except ItemError:
        return None
    shape = msgspec.json.encode((True, names, ()))
    groups = columns[names.index("group.id")] if "group.id" in names else repeat(None)
    return [
        Inspected(leaf.index, leaf.received, leaf.tenant, leaf.seq, leaf.hash(), None, shape, group, None)
        for leaf, group in zip(leaves, groups, strict=False)
    ]
