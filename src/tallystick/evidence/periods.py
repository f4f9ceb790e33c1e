"""The check of a period's entries, as "A period's export" in docs/format.md says.

`received` never falls, so a period is one run of entries. Its two neighbours show that the run is whole.
"""

from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from tallystick.errors import VerificationError
from tallystick.evidence.documents import PeriodHeader, ProvenEntry
from tallystick.evidence.rules import CrossEntryRules, EntryFacts


@dataclass(frozen=True)
class Period:
    """The times of receipt from `start` up to, but not including, `until`, in Unix milliseconds."""

    start: int
    until: int
    is_open: bool  # It had not ended when the checkpoint was signed, so later entries may fall in it too.


def check_period(
    header: PeriodHeader, entries: Iterable[ProvenEntry], check_is_own: Callable[[ProvenEntry], None], total: int
) -> tuple[CrossEntryRules, Sequence[int]]:
    """Check that the entries are all of the period's, then only erasures. Return the rules and the period's indexes.

    `check_is_own` checks that an entry is in the log or the group, which has `total` entries.
    """

    def place_of(entry: ProvenEntry) -> int:
        return entry.leaf.index if header.statement is None else entry.leaf.seq

    def check_neighbour(entry: ProvenEntry, *, is_outside: bool) -> None:
        check_is_own(entry)
        if entry.values is not None or not is_outside:
            raise VerificationError("it is not a bare leaf from outside the period", entry.leaf.index)

    def check_is_due(entry: ProvenEntry) -> None:
        if place_of(entry) != due:
            raise VerificationError("an entry of the period is missing or repeated just before it", entry.leaf.index)

    if header.start >= header.until:
        raise VerificationError("the period ends before it begins")
    rules, indexes, due, last = CrossEntryRules(from_anywhere=True), array("Q"), 0, -1
    if before := header.before:
        check_neighbour(before, is_outside=before.leaf.received < header.start)
        due, last = place_of(before) + 1, before.leaf.index
    for entry in entries:
        leaf = entry.leaf
        check_is_own(entry)
        entry.verify_item()
        is_later = leaf.received >= header.until
        if leaf.index <= last or leaf.received < header.start or (is_later and leaf.kind != "erasure"):
            raise VerificationError("it is out of order, or from outside the period", leaf.index)
        last = leaf.index
        if is_later:
            rules.explain(entry)
        else:
            check_is_due(entry)
            rules.add(EntryFacts.of(entry))
            indexes.append(leaf.index)
            due += 1
    if after := header.after:
        check_neighbour(after, is_outside=after.leaf.received >= header.until)
        check_is_due(after)
    elif due != total:
        raise VerificationError("entries are missing at the end of the period")
    rules.finish()
    return rules, indexes
