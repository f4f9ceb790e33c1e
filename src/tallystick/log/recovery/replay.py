"""Replaying what a backup lacks: the entries and blanks of a later export, and the erasures in the journal."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, parse_erases
from tallystick.log.commit.system_events import may_change_settings
from tallystick.log.erasure.redact import Loss, Replacer
from tallystick.log.erasure.selectors import erasable
from tallystick.log.recovery.copy import Appender
from tallystick.log.state.erasure_journal import PastErasure
from tallystick.store.protocol import Snapshot, Transaction


class CatchUp:
    """Brings a database up to a later full export, while the export's entries stream to the verifier.

    Entries are stored before the whole export has verified. If verification fails, the transaction must not commit.
    """

    def __init__(self, transaction: Transaction) -> None:
        self._transaction, self._size = transaction, transaction.end()
        self.erased_again = 0
        self.erasures: list[PastErasure] = []
        self.settings_changed_at = -1  # The index of the last new entry that may have changed the settings.

    def storing(self, entries: Iterable[Entry], lineage: str) -> Iterator[Entry]:
        """Yield each entry. Then append it if it is new, or replace the stored entry if their values differ."""
        replacer, appender = Replacer(self._transaction), Appender(self._transaction)
        for entry in entries:
            yield entry
            if entry.leaf.index >= self._size:
                replacer.flush()
                appender.add([entry])
                self._notice(entry, lineage)
            elif (stored := self._transaction.entry(entry.leaf.index)) != entry:
                stored.verify_item()
                if stored.leaf != entry.leaf:
                    raise VerificationError("the database and the export have different leaves", entry.leaf.index)
                replacer.replace(stored, entry)
                self.erased_again += 1
        replacer.flush()
        appender.flush()

    def _notice(self, entry: Entry, lineage: str) -> None:
        """Take note of a new entry that is an erasure, or that may have changed the settings."""
        if entry.leaf.kind == "erasure":
            self.erasures.append(past_erasure(entry, lineage))
        elif may_change_settings(entry):
            self.settings_changed_at = entry.leaf.index


def past_erasure(entry: Entry, lineage: str) -> PastErasure:
    """Return an erasure entry as the journal would have it."""
    leaf, ranges = entry.leaf, parse_erases(entry)
    # The entry does not say whether the group's id went too. If it may have, it must not come back.
    names = {name for erased in ranges for name in erased.attributes or ()}
    return PastErasure(lineage, leaf.index, leaf.id, leaf.tenant, ranges, not ranges or "group.id" in names)


class LostErasures:
    """The values that these erasures removed and the backup has brought back, as an iterable of `Loss`.

    `forgotten` has the numbers of the tenants whose group id came back too.
    """

    def __init__(self, view: Snapshot, erasures: Sequence[PastErasure]) -> None:
        self._view = view
        ranges: defaultdict[int, list[ErasedRange]] = defaultdict(list)
        for erasure in erasures:
            ranges[erasure.tenant] += erasure.ranges
        # All losses are found before anything is changed. Only indexes and shared tuples of names are kept, since
        # retention may have dropped most of the log.
        self._indexes = array("q")
        self._names: list[tuple[str, ...] | None] = []
        shared: dict[tuple[str, ...] | None, tuple[str, ...] | None] = {}
        for tenant in sorted(ranges):
            for entry, names in self._find(tenant, ranges[tenant]):
                self._indexes.append(entry.leaf.index)
                self._names.append(shared.setdefault(names, names))
        tenants = (view.tenant(erasure.tenant) for erasure in erasures if erasure.forgot_group)
        self.forgotten = {tenant.number for tenant in tenants if tenant and tenant.group}

    def __len__(self) -> int:
        return len(self._indexes)

    def __iter__(self) -> Iterator[Loss]:
        return zip(self._view.entries_at(self._indexes), self._names, strict=True)

    def _find(self, tenant: int, ranges: list[ErasedRange]) -> Iterator[Loss]:
        """Yield the tenant's entries that still have something that the ranges name, each with what it must lose."""
        ahead = sorted(ranges, key=lambda erased: erased.seq[0], reverse=True)
        covering: list[ErasedRange] = []
        for entry in self._view.entries_of(tenant) if ranges else ():
            while ahead and ahead[-1].seq[0] <= entry.leaf.seq:
                covering.append(ahead.pop())
            covering = [erased for erased in covering if erased.seq[1] >= entry.leaf.seq]
            if not covering or entry.values is None:
                continue
            if entry.leaf.kind == "event" and any(erased.attributes is None for erased in covering):
                yield entry, None
            elif names := erasable(entry).keys() & {name for erased in covering for name in erased.attributes or ()}:
                yield entry, tuple(sorted(names))
