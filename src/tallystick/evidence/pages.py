"""Verification of a few entries picked from a log, such as a page of search results."""

from collections.abc import Sequence

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.documents import ProvenEntry, from_hex
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, parse_erases
from tallystick.evidence.statements import Checkpoint
from tallystick.evidence.verification import verify_included


def verify_page(
    entries: Sequence[ProvenEntry], erasures: Sequence[ProvenEntry], checkpoint: Checkpoint, *, group: str | None = None
) -> None:
    """Check that the entries are in the log unaltered, are of `group`, and have no blank but what `erasures` name.

    This cannot show that the page lacks no entry, or that a value was not erased by an entry that is left out.
    """
    for entry in (*entries, *erasures):
        entry.verify_item()
        verify_included(entry, from_hex(entry.proof), checkpoint)
    erased: dict[int, list[ErasedRange]] = {}
    for erasure in erasures:
        if erasure.leaf.kind != "erasure":
            raise VerificationError("it is offered as an erasure entry, and is not one", erasure.leaf.index)
        erased.setdefault(erasure.leaf.tenant, []).extend(parse_erases(erasure))
    seen = set()
    for entry in entries:
        leaf = entry.leaf
        if leaf.index in seen:
            raise VerificationError("it is listed twice", leaf.index)
        seen.add(leaf.index)
        _check_blanks(entry, [one for one in erased.get(leaf.tenant, ()) if one.seq[0] <= leaf.seq <= one.seq[1]])
        if group is not None and (
            leaf.tenant == 0 or leaf.tenant != entries[0].leaf.tenant or entry.texts().get("group.id", group) != group
        ):
            raise VerificationError(f"it does not belong to the group {quoted(group)}", leaf.index)


def _check_blanks(entry: Entry, erased: Sequence[ErasedRange]) -> None:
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
