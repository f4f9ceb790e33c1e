"""Carrying out an erasure, and recording it."""

from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from tallystick.errors import IdempotencyConflict, InputError, StorageError, quoted, require_text
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, extend_ranges, format_erases
from tallystick.log.admission import UNCONDITIONAL, Ticket, admitting
from tallystick.log.conditions import Clause, InTenant
from tallystick.log.erasure_report import Erasure, ErasurePending, Tally
from tallystick.log.filing import file_entry
from tallystick.log.keyring import Keyring
from tallystick.log.proving import Prover
from tallystick.log.results import Event
from tallystick.log.searching import Search
from tallystick.log.selectors import Containing, Selector
from tallystick.log.settings import read_settings
from tallystick.log.tenants import find_group
from tallystick.log.traces import Traces
from tallystick.log.words import WholeWord
from tallystick.log.writer import BUFFER_BYTES, Writer, extending, weight
from tallystick.store.protocol import Filing, Snapshot, Span, Store

MAX_REASON = 4096

_EXAMPLES = 5
# A shorter id, such as 1, stands in a reason by chance more often than not.
_SHORTEST_TELLING_TEXT = 3


class Eraser:
    """One erasure. It looks before it takes the write lock, and again for what has arrived since."""

    def __init__(
        self, store: Store, keys: Keyring, selector: Selector, *, group: str | None, reason: str, by: str
    ) -> None:
        self._store, self._keys, self._selector, self._group = store, keys, selector, group
        self._record = {"reason": _record_text("the reason", reason), "by": _record_text("who erases", by)}
        self._refuse_repeat(selector.subject or "")
        self._identities: set[str] = set()
        self._tenant: int | None = None
        self._tally = Tally()

    def preview(self, view: Snapshot) -> Erasure:
        for entry, _ in self._changes(view, self._select(view, 0)):
            if len(self._tally.examples) < _EXAMPLES:
                self._tally.examples.append(Event._of(entry))
        named = self._named_groups(view)
        self._tally.groups_forgotten, self._tally.saved = len(named), len(self._traces(view, named))
        return self._tally.result()

    def erase(self, *, wait: float, ticket: Ticket = UNCONDITIONAL) -> Erasure:
        """Raises ErasurePending if a reader still keeps copies in the files after `wait` seconds."""
        erasure = self._commit(ticket)
        try:
            if self._store.purge(wait):
                return erasure
            obstacle = "another program is reading or writing the database"
        except StorageError as error:
            obstacle = str(error)
        raise ErasurePending(
            f"the erasure is recorded, but old copies of the values are still on disk: {obstacle}", erasure
        )

    def _commit(self, ticket: Ticket) -> Erasure:
        with self._store.reading() as view:
            seen, selected = view.end(), self._select(view, 0)
        with extending(self._store, self._keys) as writer, admitting(writer, [ticket]) as admission:
            if earlier := admission.earlier(ticket):
                self._recall(writer.transaction, earlier, selected)
            else:
                first = writer.size
                if first > seen:
                    selected += self._select(writer.transaction, seen)
                self._write(writer, selected)
                admission.note(ticket, Span(first, len(self._tally.entries)))
        if self._selector.subject:
            with self._store.reading() as view:
                for text in sorted(self._identities):
                    self._tally.find_mentions(view, text, self._in_group(view))
        return self._tally.result()

    def _write(self, writer: Writer, selected: Sequence[int]) -> None:
        ranges, lost_group_id = self._blank(writer, selected)
        view = writer.transaction
        forgotten = [
            tenant
            for tenant in sorted(lost_group_id | self._named_groups(view))
            if not any("group.id" in entry.texts() for entry in view.entries_of(tenant))
        ]
        traces = self._traces(view, forgotten)
        self._tally.groups_forgotten, self._tally.saved = len(forgotten), len(traces)
        for tenant in forgotten:
            writer.forget_group(tenant)
            ranges.setdefault(tenant, [])
        if traces and not ranges:
            ranges[0] = []
        for tenant in sorted(ranges):
            for erases in list(format_erases(ranges[tenant])) or ["[]"]:
                self._tally.entries.append(writer.add("erasure", tenant, {**self._record, "erases": erases}).id)
        traces.remove(writer, by=self._record["by"])
        if ranges:
            writer.transaction.finish_erasing()

    def _recall(self, view: Snapshot, span: Span, selected: Sequence[int]) -> None:
        """A retry is known by there being nothing left for it to erase of what the first attempt saw."""
        entries = [view.entry(span.first + offset) for offset in range(span.size)]
        left = any(self._selector.doomed(view.entry(index)) != () for index in selected if index < span.first)
        if left or any(entry.leaf.kind != "erasure" for entry in entries):
            raise IdempotencyConflict("this idempotency key was used for something else, so nothing was erased")
        self._tally.entries += [entry.leaf.id for entry in entries]

    def _traces(self, view: Snapshot, forgotten: Collection[int]) -> Traces:
        texts = self._identities if self._selector.subject else set()
        groups = {tenant.group for tenant in map(view.tenant, forgotten) if tenant and tenant.group}
        if isinstance(self._selector, Containing) and not self._selector.attributes.patterns:
            texts = {self._selector.subject or ""}
            # A group may have a credential and no event yet.
            owners = {one.group for one in read_settings(view, self._keys).credentials.values() if one.group}
            groups |= {owner for owner in owners if self._group in (None, owner) and self._selector.is_in(owner)}
        words = [word for word in map(WholeWord, texts) if len(word.folded.encode()) >= _SHORTEST_TELLING_TEXT]
        return Traces(view, self._keys, words, groups, self._group)

    def _in_group(self, view: Snapshot) -> list[Clause]:
        if self._group is not None and self._tenant is None:  # Kept, since the erasure may forget the group's id.
            self._tenant = find_group(view, self._keys, self._group).number
        return [] if self._tenant is None else [Clause((InTenant(self._tenant),))]

    def _select(self, view: Snapshot, start: int) -> "array[int]":
        """The indexes, in order, of the entries from `start` that have something to lose."""
        clauses = [*self._selector.clauses, *self._in_group(view)]
        entries: Iterator[Entry]
        if start or not clauses:
            entries = (entry for entry in view.entries(start) if all(clause.holds(entry) for clause in clauses))
        else:
            entries = Search(view, clauses).entries()
        selected = array("q")
        for entry in entries:
            names = self._selector.doomed(entry)
            if names != ():
                selected.append(entry.leaf.index)
            if names is not None:
                self._tally.keys.update(self._selector.telling_keys(entry))
        return array("q", sorted(selected))

    def _changes(self, view: Snapshot, selected: Sequence[int]) -> Iterator[tuple[Entry, tuple[str, ...] | None]]:
        """Each entry with what it loses, checked and counted."""
        for entry in map(view.entry, selected):
            names = self._selector.doomed(entry)  # Asked again, since another erasure may have come between.
            if names == ():
                continue
            texts = entry.texts()
            for name in self._selector.identifying:
                if name in texts and (names is None or name in names) and texts[name] not in self._identities:
                    self._refuse_repeat(texts[name])
                    self._identities.add(texts[name])
            self._tally.count(entry, names)
            yield entry, names

    def _blank(self, writer: Writer, selected: Sequence[int]) -> tuple[dict[int, list[ErasedRange]], set[int]]:
        """Return what was erased of each tenant, and the tenants that had a group.id blanked."""
        transaction = writer.transaction
        prover = Prover(transaction, writer.checkpoint)
        ranges: defaultdict[int, list[ErasedRange]] = defaultdict(list)
        lost_group_id: set[int] = set()
        changes: list[tuple[Entry, Filing, Filing]] = []
        buffered = 0
        for entry, names in self._changes(transaction, selected):
            # Otherwise an erasure could destroy the traces of an edit, under the log's own signature.
            prover.prove_checked(entry)
            extend_ranges(ranges[entry.leaf.tenant], entry.leaf.seq, names)
            if names and "group.id" in names:
                lost_group_id.add(entry.leaf.tenant)
            erased = entry.blanked(None if names is None else set(names))
            changes.append((erased, file_entry(entry), file_entry(erased)))
            buffered += weight(entry.texts())
            if buffered >= BUFFER_BYTES:
                transaction.replace(changes)
                changes, buffered = [], 0
        if changes:
            transaction.replace(changes)
        return ranges, lost_group_id

    def _named_groups(self, view: Snapshot) -> set[int]:
        return {
            tenant.number
            for tenant in self._selector.named_groups(view.tenants())
            if self._group in (None, tenant.group)
        }

    def _refuse_repeat(self, erased: str) -> None:
        """The erasure entry must not put back what it takes out."""
        word = WholeWord(erased)
        for name, text in self._record.items():
            if len(word.folded.encode()) >= _SHORTEST_TELLING_TEXT and word.is_in(text):
                raise InputError(
                    f"--{name} repeats {quoted(erased)}, which would keep it in the log; "
                    "give something else, such as a request's number or a team's name"
                )


def _record_text(name: str, text: str) -> str:
    if len(require_text(name, text)) > MAX_REASON:
        raise InputError(f"{name} has {len(text):,} characters; the limit is {MAX_REASON:,}")
    if text.isspace():
        raise InputError(f"{name} is blank")
    return text
