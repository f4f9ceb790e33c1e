"""The rules that hold between entries: order, tenants, and an erasure entry for every blank.

A blank is explained only by a later entry, so something must be remembered of each one. That is
8 bytes: its index, and the number of its shape, which most entries share.
"""

import sys
from array import array
from collections import defaultdict
from typing import NamedTuple

import msgspec

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases
from tallystick.evidence.inspection import Inspected

_MAX_DESCRIPTIONS = 1024


class _Shape(NamedTuple):
    is_event: bool
    present: tuple[str, ...] | None  # Attributes that hold text; None if the item is dropped.
    unexplained: tuple[str, ...] | None  # Blanks that no erasure has named; None for an unnamed drop.


class _Tenant:
    def __init__(self) -> None:
        self.indexes = array("I")  # Both by seq.
        self.shapes = array("I")


class Ledger:
    """Takes entries in the log's order: all of them, or all of one tenant."""

    def __init__(self) -> None:
        self.entries = self.events = self.erasures = self.erased_values = self.dropped_events = 0
        self.groups: dict[int, str] = {}  # Tenant number -> the group.id that its events show.
        self._tenant_of: dict[str, int] = {}
        self._tenants: defaultdict[int, _Tenant] = defaultdict(_Tenant)
        self._shapes: list[_Shape] = []
        self._shape_numbers: dict[_Shape, int] = {}
        self._inspected: dict[bytes, tuple[int, int, bool | None]] = {}
        self._received = 0

    def add(self, entry: Inspected) -> None:
        tenant = self._tenants[entry.tenant]
        if entry.fault is not None:
            raise VerificationError(entry.fault, entry.index)
        if entry.seq != len(tenant.indexes):
            raise VerificationError(
                f"it has seq {entry.seq} in tenant {entry.tenant}, where {len(tenant.indexes)} is due: "
                "an entry was dropped, repeated or moved",
                entry.index,
            )
        if entry.received < self._received:
            raise VerificationError("it was received earlier than the entry before it", entry.index)
        self._received = entry.received

        number, blanks, names_group = self._inspected.get(entry.shape) or self._learn(entry.shape)
        if entry.whole is None:
            self.check_group(entry, names_group)
            self.events += 1
            self.dropped_events += names_group is None
        elif entry.whole.leaf.kind == "erasure":
            self._apply_erasure(entry.whole, tenant)
            self.erasures += 1
        try:
            tenant.indexes.append(entry.index)
        except OverflowError:
            tenant.indexes = array("Q", [*tenant.indexes, entry.index])
        tenant.shapes.append(number)
        self.erased_values += blanks
        self.entries += 1

    def finish(self) -> None:
        """Raise for the first entry that has a blank which nothing explained."""
        unsettled = {number for number, shape in enumerate(self._shapes) if shape.unexplained != ()}
        faults = (
            fault
            for tenant in self._tenants.values()
            for fault in zip(tenant.indexes, tenant.shapes, strict=True)
            if fault[1] in unsettled
        )
        if fault := min(faults, default=None):
            names = self._shapes[fault[1]].unexplained
            what = "its item is missing" if names is None else f"{quoted(names[0])} is blank"
            raise VerificationError(f"{what}, and no erasure entry accounts for that", fault[0])

    def tenant_sizes(self) -> dict[int, int]:
        return {number: len(tenant.indexes) for number, tenant in self._tenants.items()}

    def _learn(self, described: bytes) -> tuple[int, int, bool | None]:
        """The shape's number, how many blanks it has, and whether a group.id; None for a dropped item."""
        shape = msgspec.json.decode(described, type=_Shape)
        blanks = shape.unexplained or ()
        names_group = None if shape.present is None else "group.id" in shape.present or "group.id" in blanks
        if len(self._inspected) > _MAX_DESCRIPTIONS:
            self._inspected.clear()
        facts = self._inspected[described] = self._number(shape), len(blanks), names_group
        return facts

    def check_group(self, entry: Inspected, names_group: bool | None) -> None:
        index, tenant, group = entry.index, entry.tenant, entry.group
        if names_group is not None and names_group != (tenant != 0):
            raise VerificationError(f"it is filed under tenant {tenant}, which does not fit its group.id", index)
        if group is not None and (
            self.groups.setdefault(tenant, group) != group or self._tenant_of.setdefault(group, tenant) != tenant
        ):
            raise VerificationError(f"its group {quoted(group)} is filed under another group's tenant number", index)

    def _apply_erasure(self, erasure: Entry, tenant: _Tenant) -> None:
        for erased in parse_erases(erasure):
            names = None if erased.attributes is None else frozenset(erased.attributes)
            outcomes: dict[int, int] = {}
            for seq in range(erased.seq[0], erased.seq[1] + 1):
                before = tenant.shapes[seq]
                if before not in outcomes:
                    after = _explain(self._shapes[before], names, tenant.indexes[seq], erasure.leaf.index)
                    outcomes[before] = self._number(after)
                tenant.shapes[seq] = outcomes[before]

    def _number(self, shape: _Shape) -> int:
        if shape not in self._shape_numbers:
            shape = shape._replace(present=shape.present and tuple(map(sys.intern, shape.present)))
            self._shape_numbers[shape] = len(self._shapes)
            self._shapes.append(shape)
        return self._shape_numbers[shape]


def _explain(shape: _Shape, names: frozenset[str] | None, index: int, erasure_index: int) -> _Shape:
    """The shape of entry `index` once an erasure has named these attributes, or its whole item."""
    if names is None:
        if not shape.is_event:
            return shape
        if shape.present is not None:
            raise VerificationError(f"its item is back, although entry {erasure_index} dropped it", index)
        return shape._replace(unexplained=())
    if back := names.intersection(shape.present or ()):
        raise VerificationError(f"{quoted(min(back))} is back, although entry {erasure_index} erased it", index)
    if shape.unexplained is None:
        return shape
    return shape._replace(unexplained=tuple(name for name in shape.unexplained if name not in names))
