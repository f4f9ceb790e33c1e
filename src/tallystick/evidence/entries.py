"""An entry: a leaf that is never erased, and the salted values that the leaf commits to."""

from collections.abc import Collection
from contextlib import suppress
from typing import Annotated, Literal, Self

import msgspec

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.items import Value, are_salts, hash_values, is_marker, marker_for
from tallystick.evidence.merkle import hash_leaf
from tallystick.model.results import Event, Receipt
from tallystick.model.times import LATEST, parse_time, to_datetime
from tallystick.schemes import item_hash

Count = Annotated[int, msgspec.Meta(ge=0, le=2**53 - 1)]
Millis = Annotated[int, msgspec.Meta(ge=0, le=LATEST)]
Hex16 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{32}\Z")]
Hex32 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Kind = Literal["event", "erasure", "key"]


class Leaf(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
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

    def weight(self) -> int:
        """Roughly how much memory it takes."""
        return sum([100 + len(value[1]) for value in (self.values or {}).values() if value])

    def blanks(self) -> list[str]:
        """The attributes for which a marker stands."""
        return [name for name, value in (self.values or {}).items() if isinstance(value, str)]

    def blanked(self, names: Collection[str] | None) -> Self:
        """This entry with markers for those attributes; for None, without its item."""
        if names is None or self.values is None:
            return msgspec.structs.replace(self, values=None)
        values = {name: marker_for(value) if name in names else value for name, value in self.values.items()}
        return msgspec.structs.replace(self, values=values)

    def verify_item(self) -> None:
        """Check the values against the leaf. Whether their blanks are accounted for is another matter."""
        index = self.leaf.index
        if self.values is None:
            if self.leaf.kind != "event":
                raise VerificationError(f"the item of this {self.leaf.kind} entry is missing", index)
            return
        for name, value in self.values.items():
            if isinstance(value, str):
                if not is_marker(value):
                    raise VerificationError(f"{quoted(name)} holds a malformed erasure marker", index)
            elif not are_salts(value[:1]):
                raise VerificationError(f"{quoted(name)} has a malformed salt", index)
        try:
            item = hash_values(self.values)
        except item_hash.ItemError as error:
            raise VerificationError(str(error), index) from None
        if item != self.leaf.item:
            raise VerificationError("a value was changed, added or removed: the item hash does not match", index)


def time_of(entry: Entry) -> int:
    """When it happened: `created`, or failing that when the log received it."""
    created = entry.values and entry.values.get("created")
    if isinstance(created, tuple):
        with suppress(InputError):  # Only an edited row gets here, and verification reports that.
            return parse_time(created[1])
    return entry.leaf.received


def to_receipt(leaf: Leaf) -> Receipt:
    return Receipt(id=leaf.id, index=leaf.index, received=to_datetime(leaf.received))


def to_event(entry: Entry) -> Event:
    return Event(
        id=entry.leaf.id,
        index=entry.leaf.index,
        kind=entry.leaf.kind,
        received=to_datetime(entry.leaf.received),
        time=to_datetime(time_of(entry)),
        values=entry.texts_or_none(),
        dropped=entry.values is None,
    )
