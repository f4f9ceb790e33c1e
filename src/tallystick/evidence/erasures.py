"""The `erases` value of an erasure entry: which values of which earlier entries are gone."""

from collections.abc import Iterable, Iterator

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Count, Entry
from tallystick.schemes import canonical_json

# Once an `erases` list has reached this size, the remaining ranges go into another erasure entry.
_ERASES_BYTES = 64 << 10


class ErasedRange(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One element of `erases`: the attributes erased from a tenant's entries in the inclusive range `seq`."""

    attributes: tuple[str, ...] | None  # None drops the whole item of each event.
    seq: tuple[Count, Count]


def extend_ranges(ranges: list[ErasedRange], seq: int, attributes: tuple[str, ...] | None) -> None:
    """Add the entry `seq` to `ranges`, by extending the last range if possible. Call it in rising order of `seq`."""
    if ranges and ranges[-1].attributes == attributes and ranges[-1].seq[1] == seq - 1:
        ranges[-1] = ErasedRange(attributes, (ranges[-1].seq[0], seq))
    else:
        ranges.append(ErasedRange(attributes, (seq, seq)))


def format_erases(ranges: Iterable[ErasedRange]) -> Iterator[str]:
    """Yield the `erases` text of each erasure entry that is needed to record these ranges."""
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
    """Return the ranges that an erasure entry names.

    Raises VerificationError unless `erases` exists, is canonical and names only earlier entries ("Export", step 4).
    """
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
