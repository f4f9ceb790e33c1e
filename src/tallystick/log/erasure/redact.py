"""The two steps of every erasure's commit: blanking the values, and adding the entries that record it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from tallystick.errors import InputError, quoted, require_text
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, extend_ranges, format_erases
from tallystick.log.commit.writer import BUFFER_BYTES, Writer
from tallystick.log.erasure.matching import WholeWord
from tallystick.log.search.index import index_records
from tallystick.log.state.erasure_journal import PastErasure, lineage_of
from tallystick.log.state.head import open_head
from tallystick.store.protocol import Transaction

# An entry with the attributes that it loses; None for its whole item.
Loss = tuple[Entry, tuple[str, ...] | None]

MAX_REASON = 4096


class ErasureRecord:
    """The reason for an erasure and the name of who made it, as its erasure entries will record them.

    `due_from` is for the journal; see `PastErasure`.
    """

    def __init__(self, reason: str, by: str, due_from: int | None = None) -> None:
        self.reason, self.by, self.due_from = reason, by, due_from
        self._named = {"the reason": reason, "the name of who erases": by}
        for name, text in self._named.items():
            if len(require_text(name, text)) > MAX_REASON:
                raise InputError(f"{name} has {len(text):,} characters; the limit is {MAX_REASON:,}")
            if text.isspace():
                raise InputError(f"{name} is blank")

    def refuse_repeat(self, erased: WholeWord, *, only_reason: bool = False) -> None:
        """Raise InputError if the reason or the name contains the erased text, unless that is too short to matter."""
        for name, text in self._named.items():
            if not erased.is_tiny and (name == "the reason" or not only_reason) and erased.is_in(text):
                raise InputError(
                    f"{name} repeats {quoted(erased.text)}, which would keep it in the log; "
                    "give something else, such as a request's number or a team's name"
                )


def redact_entries(writer: Writer, losses: Iterable[Loss]) -> dict[int, list[ErasedRange]]:
    """Blank these values, and return the ranges that each tenant lost.

    The entries must have been verified, and a tenant's must come in seq order.
    """
    ranges: defaultdict[int, list[ErasedRange]] = defaultdict(list)
    replacer = Replacer(writer.transaction)
    for entry, names in losses:
        extend_ranges(ranges[entry.leaf.tenant], entry.leaf.seq, names)
        replacer.replace(entry, entry.blanked(None if names is None else set(names)))
    replacer.flush()
    return dict(ranges)


def record_erasure(
    writer: Writer, ranges: Mapping[int, list[ErasedRange]], forgotten: Collection[int], record: ErasureRecord
) -> list[str]:
    """Add each tenant's erasure entries, and return their ids.

    This also removes the group ids of the `forgotten` tenants, marks a purge as due, and writes the journal.
    """
    tenants = sorted({*ranges, *forgotten})
    if not tenants:
        return []
    lineage = lineage_of(open_head(writer.transaction, writer.keys).history)
    ids, noted = [], []
    for tenant in tenants:
        if tenant in forgotten:
            writer.forget_group(tenant)
        lost = ranges.get(tenant, [])
        leaves = [
            writer.add("erasure", tenant, {"reason": record.reason, "by": record.by, "erases": part})
            for part in [*format_erases(lost)] or ["[]"]
        ]
        ids += [leaf.id for leaf in leaves]
        noted.append(
            PastErasure(lineage, leaves[0].index, leaves[0].id, tenant, lost, tenant in forgotten, record.due_from)
        )
    writer.transaction.finish_erasing()
    writer.keys.guard.erasures.add(noted)
    return ids


class Replacer:
    """A buffer that replaces stored entries, and their index records, with their erased versions."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._changes: list[tuple[Entry, Entry]] = []
        self._buffered = 0

    def replace(self, stored: Entry, erased: Entry) -> None:
        self._changes.append((stored, erased))
        self._buffered += stored.weight()
        if self._buffered >= BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._changes:
            stored, erased = zip(*self._changes, strict=True)
            self._transaction.replace(list(zip(erased, index_records(stored), index_records(erased), strict=True)))
            self._changes, self._buffered = [], 0
