"""Bringing a database from a backup up to a later export: its new entries, and its erasures."""

from collections.abc import Iterable, Iterator

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases
from tallystick.log.commit.system_events import may_change_settings
from tallystick.log.erasure.redact import Replacer
from tallystick.log.recovery.copy import Appender
from tallystick.log.state.erasure_journal import PastErasure
from tallystick.store.protocol import Transaction


class CatchUp:
    """Stores entries as they pass on their way to being verified. If that fails, the transaction must not commit."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction, self._size = transaction, transaction.end()
        self.erased_again = 0
        self.erasures: list[PastErasure] = []
        self.settings_changed_at = -1

    def storing(self, entries: Iterable[Entry], lineage: str) -> Iterator[Entry]:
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
        leaf = entry.leaf
        if leaf.kind == "erasure":
            ranges = parse_erases(entry)
            # The entry does not say whether the group's id went too. If it may have, it must not come back.
            names = {name for erased in ranges for name in erased.attributes or ()}
            forgot_group = not ranges or "group.id" in names
            self.erasures.append(PastErasure(lineage, leaf.index, leaf.id, leaf.tenant, ranges, forgot_group))
        elif may_change_settings(entry):
            self.settings_changed_at = leaf.index
