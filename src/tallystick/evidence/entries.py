"""An entry: a leaf that is never erased, and the salted values that the leaf commits to."""

from collections.abc import Collection
from typing import Annotated, Literal, Self

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.items import Value, hash_values, marker_for
from tallystick.evidence.merkle import hash_leaf
from tallystick.model.times import LATEST
from tallystick.schemes.item_hash import ItemError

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
        values = {name: marker_for(name, value) if name in names else value for name, value in self.values.items()}
        return msgspec.structs.replace(self, values=values)

    def verify_item(self) -> None:
        """Check that the values hash to the leaf's `item`, and that only an event has lost them all (step 2).

        A marker passes here. `rules` checks that an erasure entry accounts for it.
        """
        index = self.leaf.index
        if self.values is None:
            if self.leaf.kind != "event":
                raise VerificationError(f"the item of this {self.leaf.kind} entry is missing", index)
            return
        try:
            item = hash_values(self.values)
        except ItemError as error:
            raise VerificationError(str(error), index) from None
        if item != self.leaf.item:
            raise VerificationError("a value was changed, added or removed: the item hash does not match", index)
