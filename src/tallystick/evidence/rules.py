"""The cross-entry rules: steps 2 to 6 of "Export" in docs/format.md, as far as one entry is not enough to check them.

A blank is explained only by a later erasure entry, so something must be kept of every entry until the end. That is 8
bytes: the entry's index, and the number of its outline. An outline says which attributes have text and which blanks are
still unexplained, and most entries share theirs with many others.
"""

import sys
from array import array
from collections import defaultdict
from typing import Self

import msgspec
from msgspec.structs import replace

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases


class EntryFacts(msgspec.Struct, array_like=True, gc=False):
    """What the rules and the tree need to know of an entry whose values have been checked against its leaf."""

    index: int
    received: int
    tenant: int
    seq: int
    leaf_hash: bytes
    present: tuple[str, ...] | None  # The attributes that have text, or None if the item is dropped.
    blanks: tuple[str, ...]  # The attributes that have a marker.
    group: str | None  # The text of `group.id`, if that is present.
    erasure_or_key: Entry | None  # The entry itself, unless it is an event.
    incident: Entry | None = None  # The entry itself, if it records a repair or a break.

    @classmethod
    def of(cls, entry: Entry) -> Self:
        leaf, texts = entry.leaf, entry.texts()
        present = None if entry.values is None else tuple(texts)
        blanks, group = tuple(entry.blanks()), texts.get("group.id")
        erasure_or_key = None if leaf.kind == "event" else entry
        return cls(
            leaf.index,
            leaf.received,
            leaf.tenant,
            leaf.seq,
            leaf.hash(),
            present,
            blanks,
            group,
            erasure_or_key,
            entry if entry.is_incident() else None,
        )


class _Outline(msgspec.Struct, frozen=True, gc=False):
    """Which attributes of an entry have text, and which of its blanks no erasure entry has named yet."""

    is_event: bool
    present: tuple[str, ...] | None  # None if the item is dropped.
    unexplained: tuple[str, ...] | None  # None if the item is dropped, and no erasure entry has said so yet.


class _Tenant:
    """The index and the outline number of each of a tenant's entries, in two arrays that are indexed by `seq`."""

    def __init__(self) -> None:
        self.first = 0  # The `seq` at which the arrays begin.
        self.indexes = array("I")
        self.outlines = array("I")


class CrossEntryRules:
    """A checker of each entry against those before it, which also counts what it has seen.

    Pass `add` all of a log's entries, or all of one tenant's, in order. Then call `finish`: until it returns, a blank
    may still lack its erasure entry. With `from_anywhere`, a tenant's entries may begin at any `seq`.
    """

    def __init__(self, *, from_anywhere: bool = False) -> None:
        self._from_anywhere = from_anywhere
        self.entries = self.events = self.erasures = self.erased_values = self.dropped_events = 0
        self.groups: dict[int, str] = {}  # Tenant number -> the group.id that its events show.
        self.incidents: list[Entry] = []
        self._tenant_of: dict[str, int] = {}
        self._tenants: defaultdict[int, _Tenant] = defaultdict(_Tenant)
        self._outlines: list[_Outline] = []
        self._outline_numbers: dict[_Outline, int] = {}
        self._received = 0

    def add(self, entry: EntryFacts) -> None:
        """Check the next entry in the log's order (steps 2, 3, 4 and 6)."""
        tenant = self._tenants[entry.tenant]
        self._check_order(entry, tenant)
        if entry.erasure_or_key is None:
            self.check_group(entry)
            self.events += 1
            if entry.incident:
                self.incidents.append(entry.incident)
        elif entry.erasure_or_key.leaf.kind == "erasure":
            self._apply_erasure(entry.erasure_or_key, tenant)
            self.erasures += 1

        is_dropped = entry.present is None
        outline = _Outline(entry.erasure_or_key is None, entry.present, None if is_dropped else entry.blanks)
        tenant.outlines.append(self._number(outline))
        try:
            tenant.indexes.append(entry.index)
        except OverflowError:  # Only a log of more than 2**32 entries needs the wider array.
            tenant.indexes = array("Q", [*tenant.indexes, entry.index])
        self.entries += 1
        self.erased_values += len(entry.blanks)
        self.dropped_events += is_dropped

    def explain(self, erasure: Entry) -> None:
        """Apply an erasure entry that is later than all that were added, without adding it."""
        self._apply_erasure(erasure, self._tenants[erasure.leaf.tenant])
        self.erasures += 1

    def finish(self) -> None:
        """Check, after the last entry, that an erasure entry has named every marker and every dropped item (step 5)."""
        unsettled = {number for number, outline in enumerate(self._outlines) if outline.unexplained != ()}
        faults = (
            (index, number)
            for tenant in self._tenants.values()
            for index, number in zip(tenant.indexes, tenant.outlines, strict=True)
            if number in unsettled
        )
        if first_fault := min(faults, default=None):
            index, number = first_fault
            names = self._outlines[number].unexplained
            what = "its item is missing" if names is None else f"{quoted(names[0])} is blank"
            raise VerificationError(f"{what}, and no erasure entry accounts for that", index)

    def tenant_sizes(self) -> dict[int, int]:
        """Return the number of entries of each tenant, by tenant number."""
        return {number: len(tenant.indexes) for number, tenant in self._tenants.items()}

    def check_group(self, event: EntryFacts) -> None:
        """Check that an event has a `group.id` exactly if its tenant is not 0 (step 3).

        Groups and tenants must also pair one to one among the events seen so far. A dropped item passes.
        """
        if event.present is None:
            return
        index, tenant, group = event.index, event.tenant, event.group
        has_group = group is not None or "group.id" in event.blanks
        if has_group != (tenant != 0):
            raise VerificationError(f"it is filed under tenant {tenant}, which does not fit its group.id", index)
        if group is not None and (
            self.groups.setdefault(tenant, group) != group or self._tenant_of.setdefault(group, tenant) != tenant
        ):
            raise VerificationError(f"its group {quoted(group)} is filed under another group's tenant number", index)

    def _check_order(self, entry: EntryFacts, tenant: _Tenant) -> None:
        """Check that `seq` counts the tenant's entries without a gap, and that `received` never falls (step 2)."""
        if self._from_anywhere and not tenant.indexes:
            tenant.first = entry.seq
        if entry.seq != (due := tenant.first + len(tenant.indexes)):
            raise VerificationError(
                f"it has seq {entry.seq} in tenant {entry.tenant}, where {due} is due: "
                "an entry was dropped, repeated or moved",
                entry.index,
            )
        if entry.received < self._received:
            raise VerificationError("it was received earlier than the entry before it", entry.index)
        self._received = entry.received

    def _apply_erasure(self, erasure: Entry, tenant: _Tenant) -> None:
        """Check an erasure entry's list (step 4), then check and update the outline of each entry in it (step 6)."""
        for erased in parse_erases(erasure):
            names = None if erased.attributes is None else frozenset(erased.attributes)
            outcomes: dict[int, int] = {}  # Entries with the same outline have the same outcome.
            first, last = (seq - tenant.first for seq in erased.seq)
            for place in range(max(first, 0), min(last + 1, len(tenant.outlines))):
                before = tenant.outlines[place]
                if before not in outcomes:
                    after = _after_erasure(self._outlines[before], names, tenant.indexes[place], erasure.leaf.index)
                    outcomes[before] = self._number(after)
                tenant.outlines[place] = outcomes[before]

    def _number(self, outline: _Outline) -> int:
        """Return the outline's number, giving it the next one if the outline is new."""
        number = self._outline_numbers.get(outline)
        if number is None:
            # Outlines mostly repeat the same names, and interning keeps one copy of each.
            outline = replace(outline, present=outline.present and tuple(map(sys.intern, outline.present)))
            number = self._outline_numbers[outline] = len(self._outlines)
            self._outlines.append(outline)
        return number


def _after_erasure(outline: _Outline, names: frozenset[str] | None, index: int, erasure_index: int) -> _Outline:
    """Return the outline of entry `index` after an erasure of `names`, where None stands for the whole item.

    Raises VerificationError if the entry still contains what was erased (step 6).
    """
    if names is None:
        if not outline.is_event:
            return outline
        if outline.present is not None:
            raise VerificationError(f"its item is back, although entry {erasure_index} dropped it", index)
        return replace(outline, unexplained=())
    if back := names.intersection(outline.present or ()):
        raise VerificationError(f"{quoted(min(back))} is back, although entry {erasure_index} erased it", index)
    if outline.unexplained is None:
        return outline
    return replace(outline, unexplained=tuple(name for name in outline.unexplained if name not in names))
