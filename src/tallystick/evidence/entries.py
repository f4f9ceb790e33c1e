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

# The actions of the events that record a repair and a break. Every summary points them out, so they are never dropped.
REPAIR, BREAK = INCIDENTS = "tallystick.repair", "tallystick.break"


class Leaf(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """The part of an entry that goes into the Merkle tree. It contains no personal data and is never erased.

    `item` is the hash of the entry's values. `index` is the entry's position in the log, and `seq` its position among
    the entries of its `tenant`, the number that the log gave its group (0 for none). `received` is Unix milliseconds.
    """

    v: Literal[1]
    index: Count
    id: Hex16
    kind: Kind
    received: Millis
    tenant: Count
    seq: Count
    item: Hex32

    def hash(self) -> bytes:
        """Return the RFC 6962 leaf hash of this leaf's canonical JSON."""
        # A template is enough to write canonical JSON here, because no member can contain anything to escape.
        return hash_leaf(
            f'{{"id":"{self.id}","index":{self.index},"item":"{self.item}","kind":"{self.kind}",'
            f'"received":{self.received},"seq":{self.seq},"tenant":{self.tenant},"v":1}}'.encode()
        )


class Entry(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A leaf and its values. Each value is a (salt, text) pair, or a marker where the text was erased or withheld."""

    leaf: Leaf
    values: dict[str, Value] | None  # None once the whole item is dropped.

    def texts(self) -> dict[str, str]:
        """Return the text of each attribute that is not blank."""
        return {name: value[1] for name, value in (self.values or {}).items() if not isinstance(value, str)}

    def texts_or_none(self) -> dict[str, str | None]:
        """Return the text of every attribute, with None for a blank."""
        return {name: None if isinstance(value, str) else value[1] for name, value in (self.values or {}).items()}

    def weight(self) -> int:
        """Estimate how many bytes of memory the values take."""
        return sum([100 + len(value[1]) for value in (self.values or {}).values() if value])

    def blanks(self) -> list[str]:
        """Return the names of the blank attributes: those that have a marker in place of their value."""
        return [name for name, value in (self.values or {}).items() if isinstance(value, str)]

    def is_incident(self) -> bool:
        """Return whether this is the record of a repair or a break."""
        action = self.values and self.values.get("action")
        return isinstance(action, tuple) and action[1] in INCIDENTS

    def blanked(self, names: Collection[str] | None) -> Self:
        """Return a copy with markers in place of the named attributes. If `names` is None, drop the whole item."""
        if names is None or self.values is None:
            return msgspec.structs.replace(self, values=None)
        values = {name: marker_for(name, value) if name in names else value for name, value in self.values.items()}
        return msgspec.structs.replace(self, values=values)

    def verify_item(self) -> None:
        """Check that the values hash to the leaf's `item`, or that a dropped item is an event's ("Export", step 2).

        Markers and dropped items pass here. `rules` checks that an erasure entry accounts for each.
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
