"""The reach of one erasure: the entries, group ids and other traces that it selects, apart from what holds cover."""

from array import array
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from msgspec.structs import replace

from tallystick.errors import Held, InputError, quoted
from tallystick.evidence.entries import Entry
from tallystick.log.admin.credentials import put_credential, remove_credential
from tallystick.log.admin.holds import Holds
from tallystick.log.commit.writer import Writer
from tallystick.log.erasure.redact import ErasureRecord, Loss
from tallystick.log.erasure.selectors import ABOUT, Containing, Selector, erasable
from tallystick.log.search.conditions import Clause, InTenant, Phrase
from tallystick.log.search.planner import Search
from tallystick.log.search.tokenizer import WholeWord, words
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.records import group_records
from tallystick.log.state.settings import Settings, read_settings
from tallystick.log.state.tenants import find_group
from tallystick.model.results import Erasure, Event
from tallystick.store.protocol import Snapshot


class Tally:
    """The running counts of an erasure, from which its `Erasure` result is built."""

    def __init__(self) -> None:
        self.groups_forgotten = self.saved = 0
        self.entry_ids: list[str] = []
        self.examples: list[Event] = []
        self.in_keys: set[str] = set()
        self.held: Counter[str] = Counter()
        self._events = self._dropped = 0
        self._values: Counter[str] = Counter()
        self._stranded: Counter[str] = Counter()
        self._mentions: dict[str, dict[str, int]] = {}

    def count(self, entry: Entry, names: tuple[str, ...] | None) -> None:
        """Count an entry that loses these attributes, or its whole item for None."""
        texts = entry.texts()
        self._events += 1
        self._dropped += names is None
        self._values.update(texts.keys() if names is None else names)
        # Values about an actor or target are stranded if they stay while the id goes: no erasure by id finds them.
        for role, about in ABOUT.items():
            if names and f"{role}.id" in names:
                self._stranded.update(name for name in texts if name in about and name not in names)

    def find_mentions(self, view: Snapshot, text: str, within: list[Clause]) -> None:
        """Count, by attribute, the values that still contain the text as a whole word."""
        word, run = WholeWord(text), tuple(words(text))
        entries = Search(view, [Clause((Phrase(None, run),)), *within]).entries() if run else ()
        places = Counter(name for entry in entries for name, value in erasable(entry).items() if word.is_in(value))
        if places:
            self._mentions[text] = dict(places.most_common())

    def result(self) -> Erasure:
        return Erasure(
            events=self._events,
            dropped=self._dropped,
            values=dict(self._values.most_common()),
            groups_forgotten=self.groups_forgotten,
            saved=self.saved,
            entry_ids=tuple(self.entry_ids),
            examples=tuple(self.examples),
            mentions=self._mentions,
            stranded=dict(self._stranded.most_common()),
            in_keys=tuple(sorted(self.in_keys)),
            held=dict(self.held),
        )


class Traces:
    """The saved records and credentials that an erasure must delete or change.

    All those of a forgotten group are deleted. Any other record or credential's label goes if it contains one of
    `words`, and belongs to `group` where one is given.
    """

    def __init__(
        self, view: Snapshot, keys: Keyring, words: Collection[WholeWord], forgotten: Collection[str], group: str | None
    ) -> None:
        def mentions(owner: str | None, *texts: str | None) -> bool:
            return group in (None, owner) and any(word.is_in(text) for word in words for text in texts if text)

        wanted = bool(words or forgotten)
        credentials = read_settings(view, keys).credentials.values() if wanted else ()
        self._revoked = [one for one in credentials if one.group in forgotten]
        self._labelled = [one for one in credentials if one.group not in forgotten and mentions(one.group, one.label)]
        self._records = (
            group_records(view, keys, lambda owner, texts: owner in forgotten or mentions(owner, *texts))
            if wanted
            else []
        )

    def __len__(self) -> int:
        return len(self._revoked) + len(self._labelled) + len(self._records)

    def remove(self, writer: Writer, *, by: str) -> None:
        for name in self._records:
            writer.transaction.put_record(name, None)
        for credential in self._revoked:
            remove_credential(writer, credential.id, by=by)
        for credential in self._labelled:
            put_credential(writer, replace(credential, label=None), "update", by=by)


class Scope:
    """Finds what one erasure removes, and counts it in `tally`. It only reads, so a preview uses it too."""

    def __init__(
        self, keys: Keyring, selector: Selector, record: ErasureRecord, *, group: str | None, skip_held: bool
    ) -> None:
        self.tally = Tally()
        self._keys, self._selector, self._record = keys, selector, record
        self._group, self._skip_held = group, skip_held
        self._identities: set[str] = set()  # The ids and names that the entries lose.
        self._tenant: int | None = None
        record.refuse_repeat(selector.subject or "")

    def select(self, view: Snapshot, start: int = 0) -> "array[int]":
        """Return the ascending indexes of the entries, from `start` on, that have something to lose."""
        clauses = [*self._selector.clauses, *self._in_group(view)]
        entries: Iterator[Entry]
        if start or not clauses:
            entries = (entry for entry in view.entries(start) if all(clause.matches(entry) for clause in clauses))
        else:
            entries = Search(view, clauses).entries()
        selected = array("q")
        for entry in entries:
            names = self._selector.attributes_to_erase(entry)
            if names != ():
                selected.append(entry.leaf.index)
            if names is not None:
                self.tally.in_keys.update(self._selector.revealing_keys(entry))
        return array("q", sorted(selected))

    def losses(self, view: Snapshot, selected: Sequence[int]) -> Iterator[Loss]:
        """Yield each selected entry with what it loses. A held entry raises Held, unless `skip_held` is set."""
        holds = Holds(view, self._keys, read_settings(view, self._keys).holds.values(), view.end())
        for entry in view.entries_at(selected):
            # The selector is asked again, since another erasure may have committed after `select`.
            names = self._selector.attributes_to_erase(entry)
            if names == ():
                continue
            if hold := holds.on_entry(entry):
                self._refuse_or_skip(hold, f"the event {entry.leaf.id}")
                continue
            self._note_identities(entry, names)
            self.tally.count(entry, names)
            yield entry, names

    def named_tenants(self, view: Snapshot) -> set[int]:
        """Return the numbers of the tenants whose group id contains the text that is being erased."""
        named = self._selector.named_groups(view.tenants())
        return {tenant.number for tenant in named if self._group in (None, tenant.group)}

    def beyond_entries(self, view: Snapshot, nameless: Collection[int]) -> tuple[list[int], Traces]:
        """Find what to erase outside the entries. Return the tenants whose group id must go, and the other traces.

        `nameless` are the candidates for losing their id: the tenants in which no entry names the group any more.
        """
        settings, selector = read_settings(view, self._keys), self._selector
        tenants = {tenant.group: tenant.number for tenant in map(view.tenant, nameless) if tenant and tenant.group}
        groups, texts = set(tenants), self._identities if selector.subject else set()
        if isinstance(selector, Containing) and not selector.attributes.patterns:
            texts = {selector.subject or ""}
            groups |= self._groups_in_settings(selector, settings)
        groups = self._free_to_forget(groups, settings)
        forgotten = [number for group, number in tenants.items() if group in groups]
        words = [word for word in map(WholeWord, texts) if word.is_distinctive]
        traces = Traces(view, self._keys, words, groups, self._group)
        self.tally.groups_forgotten, self.tally.saved = len(forgotten), len(traces)
        return forgotten, traces

    def find_mentions(self, view: Snapshot) -> None:
        """Look for the erased ids and names in the values that are left."""
        for text in sorted(self._identities):
            self.tally.find_mentions(view, text, self._in_group(view))

    def _in_group(self, view: Snapshot) -> list[Clause]:
        # The tenant's number is cached, since the erasure may make the log forget the group's id.
        if self._group is not None and self._tenant is None:
            self._tenant = find_group(view, self._keys, self._group).number
        return [] if self._tenant is None else [Clause((InTenant(self._tenant),))]

    def _note_identities(self, entry: Entry, names: tuple[str, ...] | None) -> None:
        """Collect the ids and names that the entry loses, and check that the erasure's record repeats none of them."""
        texts = entry.texts()
        for name in self._selector.identifying:
            if name in texts and (names is None or name in names) and texts[name] not in self._identities:
                self._record.refuse_repeat(texts[name])
                self._identities.add(texts[name])

    def _groups_in_settings(self, text: Containing, settings: Settings) -> set[str]:
        """Return the groups that have a credential or a retention period, and whose id contains the text.

        Such a group may have no entries. A hold whose group or actor contains the text keeps that text in the settings,
        so the hold refuses the erasure or is counted as skipped.
        """
        for hold in settings.holds.values():
            is_named = any(text.is_in(named) for named in (hold.group, hold.actor) if named)
            if is_named and self._group in (None, hold.group) and hold.name not in self.tally.held:
                self._refuse_or_skip(hold.name, "that text")
        owners = {*(credential.group for credential in settings.credentials.values()), *settings.retention}
        return {owner for owner in owners if owner and self._group in (None, owner) and text.is_in(owner)}

    def _free_to_forget(self, groups: set[str], settings: Settings) -> set[str]:
        """Return the groups that no hold keeps. Raise InputError if one of those has its own retention period."""
        free = set(groups)
        for hold in settings.holds.values():
            if hold.group in free:
                self._refuse_or_skip(hold.name, "that group")
                free.remove(hold.group)
        if kept := free.intersection(settings.retention):
            raise InputError(
                f"the group {quoted(min(kept))} has a retention period, which keeps its id: clear it first"
            )
        return free

    def _refuse_or_skip(self, hold: str, what: str) -> None:
        if not self._skip_held:
            raise Held(hold, what)
        self.tally.held[hold] += 1
