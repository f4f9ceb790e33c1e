"""An entry: a leaf that is never erased, and the salted values that the leaf commits to."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from hashlib import sha256
from operator import itemgetter
from typing import Annotated, Literal, Self

import msgspec

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.merkle import hash_leaf
from tallystick.evidence.shapes import Names, per_shape
from tallystick.evidence.times import LATEST
from tallystick.schemes import item_hash

MARKER_PREFIX = "**REDACTED**"

Count = Annotated[int, msgspec.Meta(ge=0, le=2**53 - 1)]
Millis = Annotated[int, msgspec.Meta(ge=0, le=LATEST)]
Hex16 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{32}\Z")]
Hex32 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Kind = Literal["event", "erasure", "key"]
# (salt, text), or the marker that stands for an erased value.
Value = tuple[str, str] | str

# Both shapes are exact. With a loose salt, text could move across the colon under the same hash.
_SALT = re.compile(r"[0-9a-f]{32}")
_MARKER = re.compile(r"\*\*REDACTED\*\*[0-9a-f]{64}")
_ONLY_PAIRS, _SALT_LENGTH, _HEX_DIGITS = {tuple}, {32}, b"0123456789abcdef"
_NEEDS_ESCAPE = re.compile(r"[%\x80-\U0010ffff]+")


class Leaf(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    v: Literal[1]
    index: Count
    id: Hex16
    kind: Kind
    received: Millis
    tenant: Count
    seq: Count
    item: Hex32

    def hash(self) -> bytes:
        # Canonical JSON, written out: no member has anything to escape.
        return hash_leaf(
            f'{{"id":"{self.id}","index":{self.index},"item":"{self.item}","kind":"{self.kind}",'
            f'"received":{self.received},"seq":{self.seq},"tenant":{self.tenant},"v":1}}'.encode()
        )


class Entry(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    leaf: Leaf
    values: dict[str, Value] | None  # None once the whole item is dropped.

    def texts(self) -> dict[str, str]:
        """The values that are not erased."""
        return {name: value[1] for name, value in (self.values or {}).items() if not isinstance(value, str)}

    def texts_or_none(self) -> dict[str, str | None]:
        """Every attribute, with None where a marker stands."""
        return {name: None if isinstance(value, str) else value[1] for name, value in (self.values or {}).items()}

    def blanks(self) -> list[str]:
        """The attributes for which a marker stands."""
        return [name for name, value in (self.values or {}).items() if isinstance(value, str)]

    def blanked(self, names: Collection[str] | None) -> Self:
        """This entry with markers for those attributes; for None, without its item."""
        if names is None or self.values is None:
            return msgspec.structs.replace(self, values=None)
        values = {name: _marker(value) if name in names else value for name, value in self.values.items()}
        return msgspec.structs.replace(self, values=values)

    def verify_item(self) -> None:
        """Check the values against the leaf. Whether their blanks are accounted for is another matter."""
        index = self.leaf.index
        if self.values is None:
            if self.leaf.kind != "event":
                raise VerificationError(f"the item of this {self.leaf.kind} entry is missing", index)
            return
        if self.is_whole_and_right():
            return
        for name, value in self.values.items():
            if isinstance(value, str):
                if not _MARKER.fullmatch(value):
                    raise VerificationError(f"{quoted(name)} holds a malformed erasure marker", index)
            elif not _SALT.fullmatch(value[0]):
                raise VerificationError(f"{quoted(name)} has a malformed salt", index)
        try:
            item = hash_values(self.values)
        except item_hash.ItemError as error:
            raise VerificationError(str(error), index) from None
        if item != self.leaf.item:
            raise VerificationError("a value was changed, added or removed: the item hash does not match", index)

    def is_whole_and_right(self) -> bool:
        """The usual case of `verify_item`, quickly: nothing is erased, and nothing wrong."""
        values = self.values or {}
        if set(map(type, values.values())) != _ONLY_PAIRS:
            return False
        salts, texts = zip(*values.values())  # noqa: B905
        digits = "".join(salts)
        if set(map(len, salts)) != _SALT_LENGTH or not digits.isascii() or digits.encode().translate(None, _HEX_DIGITS):
            return False
        try:
            return hash_whole(tuple(values), salts, texts).hex() == self.leaf.item
        except item_hash.ItemError:
            return False


def hash_whole(names: Names, salts: Iterable[str], texts: Collection[str]) -> bytes:
    """`hash_values` of values without a marker. Hashing is most of the log's work, so this does nothing else."""
    everything = "".join(texts)
    if not everything.isascii() or "%" in everything:
        texts = [text if text.isascii() and "%" not in text else _escape(text) for text in texts]
    names_in_order, ordered = _name_digests(names)
    parts = names_in_order.copy()
    parts[2::2] = ordered([sha256(f"u{salt}:{text}".encode()).digest() for salt, text in zip(salts, texts)])  # noqa: B905
    return sha256(b"".join(parts)).digest()


@per_shape
def _name_digests(names: Names) -> tuple[list[bytes], Callable[[list[bytes]], Sequence[bytes]]]:
    """What an item hashes, with a gap after each name's digest, and what puts the values' digests in that order."""
    digests = [item_hash._hash_name(_escape(name)) for name in names]
    order = sorted(range(len(names)), key=digests.__getitem__)
    parts = [b"d", *(part for place in order for part in (digests[place], b""))]
    return parts, itemgetter(*order) if len(order) > 1 else tuple


def hash_values(values: Mapping[str, Value]) -> str:
    return item_hash.hash_item({_escape(name): _item_value(value) for name, value in values.items()})


def _item_value(value: Value) -> str:
    return value if isinstance(value, str) else f"{value[0]}:{_escape(value[1])}"


def _marker(value: Value) -> str:
    return str(item_hash.redact({"value": _item_value(value)}, "value")["value"])


def _escape(text: str) -> str:
    """Make text ASCII, so that the scheme's Unicode normalisation cannot touch it."""
    if text.isascii() and "%" not in text:
        return text
    return _NEEDS_ESCAPE.sub(lambda run: "%" + run[0].encode().hex("%").upper(), text)
