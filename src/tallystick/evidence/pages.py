"""Verification of a few entries picked from a log, such as a page of search results."""

from collections.abc import Sequence

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.documents import ProvenEntry, from_hex
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, parse_erases
from tallystick.evidence.rules import CrossEntryRules, EntryFacts
from tallystick.evidence.statements import Checkpoint
from tallystick.evidence.verify import verify_included


def verify_page(
    entries: Sequence[ProvenEntry], erasures: Sequence[ProvenEntry], checkpoint: Checkpoint, *, group: str | None = None
) -> None:
    """Check that the entries are in the checkpoint's tree, unaltered, and that an erasure entry names each blank.

    `erasures` are the erasure entries that the server sent to explain the blanks. With `group`, all entries must belong
    to that group. The caller must have verified the checkpoint.

    This cannot show that the page is complete, or that a value on it was not erased by an entry that was left out.
    """
    proven = (*entries, *erasures)
    for entry in proven:
        entry.verify_item()
        verify_included(entry, from_hex(entry.proof), checkpoint)
    _check_listing(entries, erasures)
    if group is not None:
        _check_belong(proven, group)
    rules = CrossEntryRules()
    for entry in proven:
        if entry.leaf.kind == "event":
            rules.check_group(EntryFacts.of(entry))
    # An erasure entry can explain a blank whether it came in `entries` or in `erasures`.
    in_order = sorted((entry for entry in proven if entry.leaf.kind == "erasure"), key=lambda entry: entry.leaf.index)
    erased = [(erasure.leaf, parse_erases(erasure)) for erasure in in_order]
    for entry in entries:
        leaf = entry.leaf
        later = (ranges for erasure, ranges in erased if erasure.tenant == leaf.tenant and erasure.index > leaf.index)
        check_blanks(entry, [one for ranges in later for one in ranges if one.seq[0] <= leaf.seq <= one.seq[1]])


def _check_listing(entries: Sequence[Entry], erasures: Sequence[Entry]) -> None:
    """Check that no entry is listed twice, and that `erasures` contains only erasure entries."""
    seen = set()
    for entry in entries:
        if entry.leaf.index in seen:
            raise VerificationError("it is listed twice", entry.leaf.index)
        seen.add(entry.leaf.index)
    for erasure in erasures:
        if erasure.leaf.kind != "erasure":
            raise VerificationError("it is offered as an erasure entry, and is not one", erasure.leaf.index)


def _check_belong(entries: Sequence[Entry], group: str) -> None:
    """Check that the entries share one tenant number, which is not 0, and that none shows another `group.id`.

    An entry whose `group.id` is blank or dropped is tied to the group only by that tenant number.
    """
    tenant = next((entry.leaf.tenant for entry in entries if entry.texts().get("group.id") == group), None)
    for entry in entries:
        due = entries[0].leaf.tenant if tenant is None else tenant
        if entry.leaf.tenant == 0 or entry.leaf.tenant != due or entry.texts().get("group.id", group) != group:
            raise VerificationError(f"it does not belong to the group {quoted(group)}", entry.leaf.index)


def check_blanks(entry: Entry, erased: Sequence[ErasedRange]) -> None:
    """Check that the entry lacks exactly what the ranges in `erased` name ("Export", steps 5 and 6)."""
    index = entry.leaf.index
    is_dropped = entry.leaf.kind == "event" and any(one.attributes is None for one in erased)
    named = {name for one in erased for name in one.attributes or ()}
    if entry.values is None:
        if not is_dropped:
            raise VerificationError("its item is missing, and no erasure entry accounts for that", index)
    elif is_dropped:
        raise VerificationError("its item is back, although an erasure dropped it", index)
    elif back := named.intersection(entry.texts()):
        raise VerificationError(f"{quoted(min(back))} is back, although it was erased", index)
    elif unnamed := set(entry.blanks()) - named:
        raise VerificationError(f"{quoted(min(unnamed))} is blank, and no erasure entry accounts for that", index)
