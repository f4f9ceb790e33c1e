"""All that can be checked of an entry by itself, and so in any process. The ledger checks the rest."""

from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import chain, compress
from typing import Annotated, Literal

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry, Leaf
from tallystick.evidence.items import are_salts, hash_items
from tallystick.evidence.reading import DocumentReader, Lines, decode_line, malformed_line
from tallystick.model.batches import HASHED_AT_ONCE, in_runs
from tallystick.model.shapes import Names, per_shape
from tallystick.parallel import spread
from tallystick.schemes.item_hash import ItemError


class _UsualLeaf(Leaf, frozen=True):
    """Its id and item are left for `_inspect_whole` to check, many at a time."""

    id: str
    kind: Literal["event"]
    item: str


class _UsualEntry(Entry, frozen=True):
    leaf: _UsualLeaf
    values: Annotated[dict[str, tuple[str, str]], msgspec.Meta(min_length=1)]  # type: ignore[assignment]


_DECODER, _USUAL_DECODER = msgspec.json.Decoder(Entry), msgspec.json.Decoder(_UsualEntry)
_ENCODER = msgspec.json.Encoder()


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
    are_whole = list(map(_is_whole, entries))
    whole = list(compress(entries, are_whole))
    inspected = iter(_inspect_whole(whole) or map(inspect, whole))
    return [next(inspected) if is_whole else inspect(entry) for entry, is_whole in zip(entries, are_whole, strict=True)]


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
    for run in in_runs(lines, HASHED_AT_ONCE):
        if usual := _inspect_usual([line for _, line in run]):
            inspected += usual
            continue
        entries: list[Entry] = []
        for number, line in run:
            try:
                entries.append(decode_line(line, _DECODER))
            except (msgspec.DecodeError, ValueError) as error:
                return inspected + inspect_all(entries), malformed_line(number, error)
        inspected += inspect_all(entries)
    return inspected, None


def _inspect_usual(lines: list[bytes]) -> list[Inspected] | None:
    """None unless all are sound events of which nothing is erased, and are written without spare bytes."""
    try:
        entries = list(map(_USUAL_DECODER.decode, lines))
    except (msgspec.DecodeError, ValueError):
        return None
    # As in `decode_line`, this leaves no room for a key to be given twice: one byte, if the last newline is missing.
    return _inspect_whole(entries) if len(_ENCODER.encode_lines(entries)) == sum(map(len, lines)) else None


def _is_whole(entry: Entry) -> bool:
    """Whether it is an event of which nothing is erased."""
    values = entry.values
    return entry.leaf.kind == "event" and bool(values and str not in map(type, values.values()))


def _inspect_whole(entries: Sequence[Entry]) -> list[Inspected] | None:
    """The usual case, quickly. None if anything is wrong with any of the entries."""
    all_values = [entry.values or {} for entry in entries]
    parts = list(chain.from_iterable(chain.from_iterable(map(dict.values, all_values))))
    shapes, salts, texts = list(map(tuple, all_values)), parts[::2], parts[1::2]
    leaves = [entry.leaf for entry in entries]
    try:
        items = hash_items(shapes, salts, texts)
    except ItemError:
        return None
    ids = [leaf.id for leaf in leaves]  # They have the form of salts.
    if not are_salts(salts + ids) or list(map(bytes.hex, items)) != [leaf.item for leaf in leaves]:
        return None
    groups = [values["group.id"][1] if "group.id" in values else None for values in all_values]
    return [
        Inspected(leaf.index, leaf.received, leaf.tenant, leaf.seq, leaf.hash(), None, shape, group, None)
        for leaf, shape, group in zip(leaves, map(_described, shapes), groups, strict=True)
    ]


@per_shape
def _described(names: Names) -> bytes:
    return msgspec.json.encode((True, names, ()))
