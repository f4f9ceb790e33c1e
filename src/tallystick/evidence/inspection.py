"""All that can be checked of an entry by itself, and so in any process. The ledger checks the rest."""

from collections.abc import Generator
from contextlib import closing

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.reading import DocumentReader, Lines, decode_line, malformed_line
from tallystick.evidence.shapes import Names, per_shape
from tallystick.parallel import spread

_DECODER = msgspec.json.Decoder(Entry)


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


def inspect(entry: Entry) -> Inspected:
    leaf, values = entry.leaf, entry.values
    fault = group = None
    if values is not None and leaf.kind == "event" and entry.is_whole_and_right():
        shape, group = _whole_shape(tuple(values)), values["group.id"][1] if "group.id" in values else None
    else:
        try:
            entry.verify_item()
        except VerificationError as error:
            fault = error.reason
        texts = entry.texts()
        names = (None, None) if values is None else (tuple(texts), entry.blanks())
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
    for number, line in lines:
        try:
            entry = decode_line(line, _DECODER)
        except (msgspec.DecodeError, ValueError) as error:
            return inspected, malformed_line(number, error)
        inspected.append(inspect(entry))
    return inspected, None


@per_shape
def _whole_shape(names: Names) -> bytes:
    return msgspec.json.encode((True, names, ()))
