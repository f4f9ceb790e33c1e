"""Carrying out an erasure, and recording it."""

from array import array
from collections.abc import Collection, Iterator, Sequence

from tallystick.errors import IdempotencyConflict, InputError, StorageError, quoted, require_text
from tallystick.evidence.entries import Entry
from tallystick.log.admission import UNCONDITIONAL, Ticket, admitting
from tallystick.log.blanking import Loss, blank, record_erasure
from tallystick.log.conditions import Clause, InTenant
from tallystick.log.erasure_report import Erasure, ErasurePending, Tally
from tallystick.log.holds import Held, Holds
from tallystick.log.keyring import Keyring
from tallystick.log.results import Event
from tallystick.log.searching import Search
from tallystick.log.selectors import Containing, Selector
from tallystick.log.settings import Settings, read_settings
from tallystick.log.tenants import find_group
from tallystick.log.traces import Traces
from tallystick.log.words import WholeWord
from tallystick.log.writer import Writer, extending
from tallystick.store.protocol import Snapshot, Span, Store

MAX_REASON = 4096

_EXAMPLES = 5
# A shorter id, such as 1, stands in a reason by chance more often than not.
_SHORTEST_TELLING_TEXT = 3


class Eraser:
    """One erasure. It looks before it takes the write lock, and again for what has arrived since."""

    def __init__(
        self,
        store: Store,
        keys: Keyring,
        selector: Selector,
        *,
        group: str | None,
        reason: str,
        by: str,
        skip_held: bool = False,
    ) -> None:
        self._store, self._keys, self._selector, self._group = store, keys, selector, group
        self._skip_held = skip_held
        self._record = {"reason": _record_text("the reason", reason), "by": _record_text("who erases", by)}
        self._refuse_repeat(selector.subject or "")
        self._identities: set[str] = set()
        self._tenant: int | None = None
        self._tally = Tally()

    def preview(self, view: Snapshot) -> Erasure:
        for entry, _ in self._losses(view, self._select(view, 0)):
            if len(self._tally.examples) < _EXAMPLES:
                self._tally.examples.append(Event._of(entry))
        self._beyond_entries(view, self._named_groups(view))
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

    def erase_entries(self, writer: Writer, indexes: Sequence[int]) -> Erasure:
        """Erase from these entries, given in order, instead of from those that a search finds. The caller purges."""
        self._write(writer, indexes)
        return self._tally.result()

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
        view = writer.transaction
        ranges = blank(writer, self._losses(view, selected))
        lost_id = {tenant for tenant, lost in ranges.items() if any("group.id" in (r.attributes or ()) for r in lost)}
        nameless = [
            tenant
            for tenant in lost_id | self._named_groups(view)
            if not any("group.id" in entry.texts() for entry in view.entries_of(tenant))
        ]
        forgotten, traces = self._beyond_entries(view, nameless)
        if traces and not (ranges or forgotten):
            ranges[0] = []
        self._tally.entries += record_erasure(writer, ranges, forgotten, self._record)
        traces.remove(writer, by=self._record["by"])

    def _recall(self, view: Snapshot, span: Span, selected: Sequence[int]) -> None:
        """A retry is known by there being nothing left for it to erase of what the first attempt saw."""
        entries = [view.entry(span.first + offset) for offset in range(span.size)]
        left = any(self._selector.doomed(view.entry(index)) != () for index in selected if index < span.first)
        if left or any(entry.leaf.kind != "erasure" for entry in entries):
            raise IdempotencyConflict("this idempotency key was used for something else, so nothing was erased")
        self._tally.entries += [entry.leaf.id for entry in entries]

    def _refuse_or_skip(self, hold: str, what: str) -> None:
        if not self._skip_held:
            raise Held(hold, what)
        self._tally.held[hold] += 1

    def _beyond_entries(self, view: Snapshot, nameless: Collection[int]) -> tuple[list[int], Traces]:
        """Which of the tenants whose entries no longer name their group are to forget it, and all other traces."""
        settings = read_settings(view, self._keys)
        tenants = {tenant.group: tenant.number for tenant in map(view.tenant, nameless) if tenant and tenant.group}
        groups, texts = set(tenants), self._identities if self._selector.subject else set()
        if isinstance(self._selector, Containing) and not self._selector.attributes.patterns:
            texts = {self._selector.subject or ""}
            groups |= self._in_settings(self._selector, settings)
        for hold in settings.holds.values():
            if hold.group in groups:
                self._refuse_or_skip(hold.name, "that group")
                groups.remove(hold.group)
        for group in groups.intersection(settings.retention):
            raise InputError(f"the group {quoted(group)} has a retention period, which keeps its id: clear it first")
        words = [word for word in map(WholeWord, texts) if len(word.folded.encode()) >= _SHORTEST_TELLING_TEXT]
        forgotten = [number for group, number in tenants.items() if group in groups]
        traces = Traces(view, self._keys, words, groups, self._group)
        self._tally.groups_forgotten, self._tally.saved = len(forgotten), len(traces)
        return forgotten, traces

    def _in_settings(self, text: Containing, settings: Settings) -> set[str]:
        """The groups that go with the text, though they may have only a credential or a period. A hold keeps it."""
        for hold in settings.holds.values():
            is_named = any(text.is_in(named) for named in (hold.group, hold.actor) if named)
            if is_named and self._group in (None, hold.group) and hold.name not in self._tally.held:
                self._refuse_or_skip(hold.name, "that text")
        owners = {*(credential.group for credential in settings.credentials.values()), *settings.retention}
        return {owner for owner in owners if owner and self._group in (None, owner) and text.is_in(owner)}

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

    def _losses(self, view: Snapshot, selected: Sequence[int]) -> Iterator[Loss]:
        """Each entry with what it loses, checked and counted."""
        holds = Holds(view, self._keys, read_settings(view, self._keys).holds.values(), view.end())
        for entry in view.entries_at(selected):
            names = self._selector.doomed(entry)  # Asked again, since another erasure may have come between.
            if names == ():
                continue
            if hold := holds.on_entry(entry):
                self._refuse_or_skip(hold, f"the event {entry.leaf.id}")
                continue
            texts = entry.texts()
            for name in self._selector.identifying:
                if name in texts and (names is None or name in names) and texts[name] not in self._identities:
                    self._refuse_repeat(texts[name])
                    self._identities.add(texts[name])
            self._tally.count(entry, names)
            yield entry, names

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
