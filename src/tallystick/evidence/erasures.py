"""The `erases` value of an erasure entry: which values of which earlier entries are gone."""

from collections.abc import Iterable, Iterator

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Count, Entry
from tallystick.schemes import canonical_json

# An erasure longer than this continues in another entry.
_ERASES_BYTES = 64 << 10


class ErasedRange(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    attributes: tuple[str, ...] | None  # None drops the whole item of each event.
    seq: tuple[Count, Count]


def extend_ranges(ranges: list[ErasedRange], seq: int, attributes: tuple[str, ...] | None) -> None:
    """Add one entry, which comes after all in `ranges`, growing the last range where it can."""
    if ranges and ranges[-1].attributes == attributes and ranges[-1].seq[1] == seq - 1:
        ranges[-1] = ErasedRange(attributes, (ranges[-1].seq[0], seq))
    else:
        ranges.append(ErasedRange(attributes, (seq, seq)))


def format_erases(ranges: Iterable[ErasedRange]) -> Iterator[str]:
    """The `erases` text of as many entries as these ranges need."""
    part: list[object] = []
    size = 0
    for erased in ranges:
        part.append(msgspec.structs.asdict(erased))
        size += len(canonical_json.encode(part[-1]))
        if size >= _ERASES_BYTES:
            yield canonical_json.encode(part).decode()
            part, size = [], 0
    if part:
        yield canonical_json.encode(part).decode()


def parse_erases(entry: Entry) -> list[ErasedRange]:
    index = entry.leaf.index
    text = entry.texts().get("erases")
    if text is None:
        raise VerificationError("this erasure entry no longer says what it erased", index)
    try:
        ranges = msgspec.json.decode(text, type=list[ErasedRange])
    except msgspec.DecodeError as error:
        raise VerificationError(f"'erases' is malformed: {error}", index) from None
    if canonical_json.encode(msgspec.to_builtins(ranges)) != text.encode():
        raise VerificationError("'erases' is not canonical JSON", index)
    for erased in ranges:
        if not erased.seq[0] <= erased.seq[1] < entry.leaf.seq:
            raise VerificationError(f"it erases the range {list(erased.seq)}, which is not of earlier entries", index)
    return ranges
