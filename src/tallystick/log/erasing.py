"""Carrying out an erasure, and recording it."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from tallystick.errors import InputError, StorageError, quoted, require_text
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, extend_ranges, format_erases
from tallystick.log.conditions import Clause, InTenant, Phrase
from tallystick.log.filing import file_entry
from tallystick.log.keyring import Keyring
from tallystick.log.proving import Prover, find_group
from tallystick.log.results import Event
from tallystick.log.searching import Search
from tallystick.log.selectors import Containing, Selector, erasable
from tallystick.log.words import WholeWord, words
from tallystick.log.writer import Writer, extending
from tallystick.store.protocol import Filing, Snapshot, Store

MAX_REASON = 4096

_EXAMPLES = 5
_BUFFER_BYTES = 1 << 20
# A shorter id, such as 1, stands in a reason by chance more often than not.
_SHORTEST_TELLING_TEXT = 3


@dataclass(frozen=True, kw_only=True)
class Erasure:
    """What was erased, or in a dry run would be."""

    events: int  # Entries changed,
    dropped: int  # and how many of them lost their whole item.
    values: Mapping[str, int]  # Attribute -> how many of its values.
    groups_forgotten: int  # Groups whose id the log no longer knows.
    entries: tuple[str, ...]  # Ids of the erasure entries that record this.
    examples: tuple[Event, ...]  # In a dry run, the first few events.
    # After erasing an actor: their id or name -> attribute -> how many values still hold it.
    mentions: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    # Names of attributes that hold the text. A name cannot be blanked; dropping the whole item removes it.
    attribute_names: tuple[str, ...] = ()


class ErasurePending(StorageError):
    """The erasure is recorded, but copies of the values are still in the database's files.

    They go at the next `Log.finish_erasures`, or when the log is next opened or closed with nobody in the way.
    """

    def __init__(self, message: str, erasure: Erasure) -> None:
        super().__init__(message, erasure)
        self.erasure = erasure

    def __str__(self) -> str:
        return str(self.args[0])


class Eraser:
    """One erasure. It looks before it takes the write lock, and again for what has arrived since."""

    def __init__(
        self, store: Store, keys: Keyring, selector: Selector, *, group: str | None, reason: str, by: str
    ) -> None:
        self._store, self._keys, self._selector = store, keys, selector
        self._group = group
        self._record = {"reason": _record_text("the reason", reason), "by": _record_text("who erases", by)}
        self._refuse_repeat(selector.subject or "", "reason")
        if isinstance(selector, Containing):
            self._refuse_repeat(selector.subject or "", "by")
        self._values: Counter[str] = Counter()
        self._events = self._dropped = 0
        self._actor_texts: set[str] = set()
        self._attribute_names: set[str] = set()

    def preview(self) -> Erasure:
        examples: list[Event] = []
        with self._store.reading() as view:
            for entry, names in self._changes(view, self._select(view, 0)):
                self._tally(entry, names)
                examples += [Event._of(entry)] if len(examples) < _EXAMPLES else []
            return self._result(len(self._named_groups(view)), examples=examples)

    def erase(self) -> Erasure:
        with self._store.reading() as view:
            seen, selected = view.end(), self._select(view, 0)
        with extending(self._store, self._keys) as writer:
            if writer.size > seen:
                selected += self._select(writer.transaction, seen)
            ranges, lost_group_id = self._blank(writer, selected)
            forgotten = [
                tenant
                for tenant in lost_group_id | self._named_groups(writer.transaction)
                if not any("group.id" in entry.texts() for entry in writer.transaction.entries_of(tenant))
            ]
            for tenant in forgotten:
                writer.forget_group(tenant)
                writer.transaction.replace([])  # Its id was in the file, so a purge is due.
            entries = [
                writer.add("erasure", tenant, {**self._record, "erases": erases}).id
                for tenant in sorted({*ranges, *forgotten})
                for erases in (format_erases(ranges[tenant]) if ranges[tenant] else ["[]"])
            ]
        with self._store.reading() as view:
            return replace(self._result(len(forgotten), entries=entries), mentions=self._mentions(view))

    def _refuse_repeat(self, erased: str, name: str) -> None:
        """The erasure entry must not put back what it takes out."""
        word = WholeWord(erased)
        if len(word.folded.encode()) >= _SHORTEST_TELLING_TEXT and word.is_in(self._record[name]):
            raise InputError(
                f"--{name} repeats {quoted(erased)}, which would keep it in the log; "
                "cite something else, such as a request's number"
            )

    def _select(self, view: Snapshot, start: int) -> "array[int]":
        """The indexes, in order, of the entries from `start` that have something to lose."""
        selector, clauses = self._selector, self._selector.clauses
        if self._group is not None:
            clauses = [*clauses, Clause((InTenant(find_group(view, self._keys, self._group).number),))]
        entries: Iterator[Entry]
        if start or not clauses:
            entries = (entry for entry in view.entries(start) if all(clause.holds(entry) for clause in clauses))
        else:
            entries = Search(view, clauses).entries()
        selected = array("q")
        names: set[str] = set()
        for entry in entries:
            if selector.doomed(entry) != ():
                selected.append(entry.leaf.index)
            if isinstance(selector, Containing) and entry.leaf.kind == "event":
                new = (entry.values or {}).keys() - names
                self._attribute_names.update(name for name in new if selector.word.is_in(name))
                names |= new
        return array("q", sorted(selected))

    def _changes(self, view: Snapshot, selected: Sequence[int]) -> Iterator[tuple[Entry, tuple[str, ...] | None]]:
        for entry in map(view.entry, selected):
            # Asked again, since another erasure may have come between.
            if (names := self._selector.doomed(entry)) != ():
                yield entry, names

    def _blank(self, writer: Writer, selected: Sequence[int]) -> tuple[defaultdict[int, list[ErasedRange]], set[int]]:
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
            self._tally(entry, names)
            extend_ranges(ranges[entry.leaf.tenant], entry.leaf.seq, names)
            if names and "group.id" in names:
                lost_group_id.add(entry.leaf.tenant)
            erased = entry.blanked(None if names is None else set(names))
            changes.append((erased, file_entry(entry), file_entry(erased)))
            buffered += sum(100 + len(text) for text in entry.texts().values())
            if buffered >= _BUFFER_BYTES:
                transaction.replace(changes)
                changes, buffered = [], 0
        if changes:
            transaction.replace(changes)
        return ranges, lost_group_id

    def _tally(self, entry: Entry, names: tuple[str, ...] | None) -> None:
        texts = entry.texts()
        self._events += 1
        self._dropped += names is None
        self._values.update(texts.keys() if names is None else names)
        if self._selector.is_of_actor:
            for text in {texts[name] for name in ("actor.id", "actor.name") if name in texts} - self._actor_texts:
                self._refuse_repeat(text, "reason")
                self._actor_texts.add(text)

    def _named_groups(self, view: Snapshot) -> set[int]:
        """Tenants whose group id holds the text. The id outlives the events that retention has dropped."""
        if not isinstance(self._selector, Containing):
            return set()
        return {
            tenant.number
            for tenant in view.tenants()
            if tenant.group and self._group in (None, tenant.group) and self._selector.names_group(tenant.group)
        }

    def _mentions(self, view: Snapshot) -> dict[str, dict[str, int]]:
        mentions = {}
        for text in sorted(self._actor_texts):
            word, run = WholeWord(text), tuple(words(text))
            entries = Search(view, [Clause((Phrase(None, run),))]).entries() if run else ()
            places = Counter(name for entry in entries for name, value in erasable(entry).items() if word.is_in(value))
            if places:
                mentions[text] = dict(places.most_common())
        return mentions

    def _result(self, groups: int, *, entries: Sequence[str] = (), examples: Sequence[Event] = ()) -> Erasure:
        return Erasure(
            events=self._events,
            dropped=self._dropped,
            values=dict(self._values.most_common()),
            groups_forgotten=groups,
            entries=tuple(entries),
            examples=tuple(examples),
            attribute_names=tuple(sorted(self._attribute_names)),
        )


def _record_text(name: str, text: str) -> str:
    if len(require_text(name, text)) > MAX_REASON:
        raise InputError(f"{name} has {len(text):,} characters; the limit is {MAX_REASON:,}")
    if text.isspace():
        raise InputError(f"{name} is blank")
    return text
