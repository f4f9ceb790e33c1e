"""The reach of one erasure: the entries, group ids and other traces that it selects, apart from what holds cover."""

from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice

from msgspec.structs import replace

from tallystick.errors import Held, InputError, VerificationError, quoted
from tallystick.evidence.damage import MAX_LISTED
from tallystick.evidence.entries import Entry
from tallystick.log.admin.credentials import put_credential, remove_credential
from tallystick.log.admin.holds import Holds
from tallystick.log.admin.streams import recipients, remove_stream
from tallystick.log.commit.writer import Writer
from tallystick.log.erasure.identifiers import ABOUT, identifiers_in
from tallystick.log.erasure.intact import Intact, note_gaps
from tallystick.log.erasure.matching import WholeWord
from tallystick.log.erasure.mentions import Mentions
from tallystick.log.erasure.redact import ErasureRecord, Loss
from tallystick.log.erasure.selectors import Containing, Selector
from tallystick.log.search.conditions import Clause, InTenant
from tallystick.log.search.planner import Search
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.records import group_records
from tallystick.log.state.settings import Settings, read_settings
from tallystick.log.state.tenants import find_group, is_current
from tallystick.model.results import Erasure, Event
from tallystick.store.protocol import Snapshot

_MAX_SEEN = 1000


class Tally:
    """The running counts of an erasure, from which its `Erasure` result is built."""

    def __init__(self) -> None:
        self.events = self.groups_forgotten = self.saved = 0
        self.places: Counter[tuple[int, str]] = Counter()  # (tenant, attribute) -> how many values go.
        self.entry_ids: list[str] = []
        self.examples: list[Event] = []
        self.in_keys: set[str] = set()
        self.held: Counter[str] = Counter()
        self.glued: Counter[str] = Counter()
        self.damaged: set[int] = set()
        self.streams: set[str] = set()  # Those that were sent a value that goes.
        self.mentions = Mentions()
        self._dropped = 0
        self._stranded: Counter[str] = Counter()

    def count(self, entry: Entry, names: tuple[str, ...] | None) -> None:
        """Count an entry that loses these attributes, or its whole item for None."""
        texts = entry.texts()
        self.events += 1
        self._dropped += names is None
        self.places.update((entry.leaf.tenant, name) for name in (texts if names is None else names))
        # Values about an actor or target are stranded if they stay while the id goes: no erasure by id finds them.
        for role, about in ABOUT.items():
            if names and f"{role}.id" in names:
                self._stranded.update(name for name in texts if name in about and name not in names)

    def take_back(self, entry: Entry | None, names: tuple[str, ...] | None) -> None:
        """Undo `count` for an entry that keeps its values after all. It is None if it can no longer be read."""
        self.events -= 1
        self._dropped -= names is None
        for name in names or (entry.texts() if entry else ()):
            tenants = [entry.leaf.tenant] if entry else [tenant for tenant, known in self.places if known == name]
            for place in [(tenant, name) for tenant in tenants[:1] if (tenant, name) in self.places]:
                self.places[place] -= 1
                if not self.places[place]:
                    del self.places[place]

    def result(self) -> Erasure:
        values = Counter[str]()
        for (_, name), count in self.places.items():
            values[name] += count
        return Erasure(
            events=self.events,
            dropped=self._dropped,
            values=dict(values.most_common()),
            groups_forgotten=self.groups_forgotten,
            saved=self.saved,
            entry_ids=tuple(self.entry_ids),
            examples=tuple(self.examples),
            mentions=self.mentions.places,
            stranded=dict(self._stranded.most_common()),
            in_keys=tuple(sorted(self.in_keys)),
            held=dict(self.held),
            identifiers=tuple(self.mentions.distinctive),
            glued=dict(self.glued.most_common()),
            damaged=tuple(sorted(self.damaged)[:MAX_LISTED]),
            cut_short=tuple(self.mentions.cut_short),
        )


class Traces:
    """The saved records, credentials and streams that an erasure must delete or change.

    All those of a forgotten group are deleted. Any other record or credential's label goes if `is_trace` says so
    of one of its texts, and it belongs to `group` where one is given.
    """

    def __init__(
        self,
        view: Snapshot,
        keys: Keyring,
        is_trace: Callable[[str], bool] | None,
        forgotten: Collection[str],
        group: str | None,
    ) -> None:
        def mentions(owner: str | None, *texts: str | None) -> bool:
            return group in (None, owner) and is_trace is not None and any(is_trace(text) for text in texts if text)

        wanted = bool(is_trace or forgotten)
        credentials = read_settings(view, keys).credentials.values() if wanted else ()
        self._revoked = [one for one in credentials if one.group in forgotten]
        self._labelled = [one for one in credentials if one.group not in forgotten and mentions(one.group, one.label)]
        streams = read_settings(view, keys).streams if forgotten else {}
        self._streams = [name for name, stream in streams.items() if stream.group in forgotten]
        self._records = (
            group_records(view, keys, lambda owner, texts: owner in forgotten or mentions(owner, *texts))
            if wanted
            else []
        )

    def __len__(self) -> int:
        return len(self._revoked) + len(self._labelled) + len(self._records) + len(self._streams)

    def remove(self, writer: Writer, *, by: str) -> None:
        for name in self._records:
            writer.transaction.put_record(name, None)
        for credential in self._revoked:
            remove_credential(writer, credential.id, by=by)
        for credential in self._labelled:
            put_credential(writer, replace(credential, label=None), "update", by=by)
        for name in self._streams:
            remove_stream(writer, name, by=by, is_named=False)


class Scope:
    """Finds what one erasure removes, and counts it in `tally`. It only reads, so a preview uses it too."""

    def __init__(
        self, keys: Keyring, selector: Selector, record: ErasureRecord, *, group: str | None, skip_held: bool
    ) -> None:
        self.tally = Tally()
        self._keys, self._selector, self._record = keys, selector, record
        self._group, self._skip_held = group, skip_held
        self._identities: set[str] = set()  # The ids and names that the entries lose.
        self._seen: set[tuple[str, str]] = set()  # Attributes and values whose identifiers are noted already.
        self._lost_ids: Counter[int] = Counter()  # Tenant -> how many of its entries lose their `group.id`.
        self._blanked_ids: set[int] = set()  # The tenants in which one loses it by name, and not with its whole item.
        self._target_types: set[str] = set()
        self._tenant: int | None = None
        record.refuse_repeat(WholeWord(selector.subject or ""))

    def select(self, view: Snapshot, start: int = 0) -> "array[int]":
        """Return the ascending indexes of the entries, from `start` on, that have something to lose."""
        clauses, unreadable = [*self._selector.clauses, *self._in_group(view)], view.skip_damaged()
        entries: Iterator[Entry]
        if start or not clauses:
            entries = (entry for entry in view.entries(start) if all(clause.matches(entry) for clause in clauses))
        else:
            note_gaps(view)
            entries = Search(view, clauses).entries()
        selected = array("q")
        for entry in entries:
            names = self._selector.attributes_to_erase(entry)
            if names != ():
                selected.append(entry.leaf.index)
            if names is not None:
                with suppress(VerificationError):  # An erasure entry may be too damaged to say what it erased.
                    self.tally.in_keys.update(self._selector.revealing_keys(entry))
                self.tally.glued.update(self._selector.glued_attributes(entry))
            if self._selector.numeric_target:
                self._check_one_target(entry)
        self.tally.damaged.update(unreadable)
        return array("q", sorted(selected))

    def losses(self, view: Snapshot, selected: Sequence[int]) -> Iterator[Loss]:
        """Yield each selected entry that is intact, with what it loses. One that is held raises, unless `skip_held`."""
        intact = Intact(view, self._keys)
        holds = Holds(view, self._keys, read_settings(view, self._keys).holds.values(), view.end())
        sent_to = recipients(view, self._keys)
        for entry in view.entries_at(selected):
            # The selector is asked again, since another erasure may have committed after `select`.
            names = self._selector.attributes_to_erase(entry)
            if names == () or not intact(entry):
                continue
            if hold := holds.on_entry(entry):
                self._refuse_or_skip(hold, f"the event {entry.leaf.id}")
                continue
            self._note_identities(entry, names)
            if "group.id" in (entry.texts() if names is None else names):
                self._lost_ids[entry.leaf.tenant] += 1
                self._blanked_ids |= set() if names is None else {entry.leaf.tenant}
            self.tally.count(entry, names)
            self.tally.streams.update(sent_to(entry, names))
            yield entry, names
        self.tally.damaged.update(intact.damaged)

    def beyond_entries(self, view: Snapshot, tenants: Mapping[str, int]) -> tuple[list[int], Traces]:
        """Find what to erase outside the entries. Return the tenants whose group id must go, and the other traces.

        `tenants` is the result of `nameless`.
        """
        settings, selector = read_settings(view, self._keys), self._selector
        groups = set(tenants) | (self._groups_in_settings(selector, settings) if selector.finds_text else set())
        groups = self._free_to_forget(groups, settings)
        forgotten = [number for group, number in tenants.items() if group in groups]
        is_trace: Callable[[str], bool] | None = selector.is_trace if selector.finds_text else None
        if selector.subject and (named := [word for word in map(WholeWord, self._identities) if not word.is_tiny]):
            is_trace = lambda text: any(word.is_in(text) for word in named)  # noqa: E731
        traces = Traces(view, self._keys, is_trace, groups, self._group)
        self.tally.groups_forgotten, self.tally.saved = len(forgotten), len(traces)
        return forgotten, traces

    def find_mentions(self, view: Snapshot) -> None:
        """Look for the erased texts in the values that are left. Call this after the last commit."""
        self.tally.mentions.find(view, self._tenant, self._identities)

    def nameless(self, view: Snapshot, *, is_done: bool, known: Collection[str] = ()) -> dict[str, int]:
        """Return group -> tenant for each group whose id is being erased, and that no entry will name afterwards.

        Call this after `losses`. `is_done` says whether the snapshot already shows those losses. The `known` groups are
        taken to be nameless, and their entries are not read.
        """
        to_be_lost = Counter[int]() if is_done else self._lost_ids
        # A tenant keeps its group's id after all its events are dropped, so a selector of text is asked about each.
        asks_all = self._selector.finds_text or isinstance(self._selector, Containing)
        nameless = {}
        for tenant in list(view.tenants() if asks_all else filter(None, map(view.tenant, self._blanked_ids))):
            is_erased = tenant.group and (tenant.number in self._blanked_ids or self._selector.is_in(tenant.group))
            is_wanted = is_erased and self._group in (None, tenant.group)
            if tenant.group and is_wanted and is_current(view, self._keys, tenant.number):
                naming = (entry for entry in view.entries_of(tenant.number) if "group.id" in entry.texts())
                if tenant.group in known or next(islice(naming, to_be_lost[tenant.number], None), None) is None:
                    nameless[tenant.group] = tenant.number
        return nameless

    def _check_one_target(self, entry: Entry) -> None:
        """Refuse a number that is the id of targets of several types, since member 17 is not invoice 17."""
        self._target_types |= {entry.texts().get("target.type", "")} - {""}
        if len(self._target_types) > 1:
            first, second = map(quoted, sorted(self._target_types))
            raise InputError(
                f"{quoted(self._selector.numeric_target)} is the id of targets of more than one type, such as {first} "
                f"and {second}; say which with --target-type"
            )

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
                self._record.refuse_repeat(WholeWord(texts[name]))
                self._identities.add(texts[name])
        if self._selector.subject and self._selector.identifying:
            lost = {(name, texts[name]) for name in names or ()} - self._seen
            self._seen = lost | self._seen if len(self._seen) < _MAX_SEEN else lost
            for one in identifiers_in(dict(lost)):
                self.tally.mentions.add(one, is_identity=one.text in self._identities)
                if one.is_distinctive:
                    self._record.refuse_repeat(one)

    def _groups_in_settings(self, text: Selector, settings: Settings) -> set[str]:
        """Return the groups that have a credential, a stream or a retention period, and whose id contains the text.

        Such a group may have no entries. A hold whose group or actor contains the text keeps that text in the settings,
        so the hold refuses the erasure or is counted as skipped.
        """
        for hold in settings.holds.values():
            is_named = any(text.is_in(named) for named in (hold.group, hold.actor) if named)
            if is_named and self._group in (None, hold.group) and hold.name not in self.tally.held:
                self._refuse_or_skip(hold.name, "that text")
        owners = {*(credential.group for credential in settings.credentials.values()), *settings.retention}
        owners |= {stream.group for stream in settings.streams.values()}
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
