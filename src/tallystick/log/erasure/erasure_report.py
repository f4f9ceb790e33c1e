"""What an erasure took, and what it had to leave."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from tallystick.errors import StorageError
from tallystick.evidence.entries import Entry
from tallystick.log.erasure.selectors import ABOUT, erasable
from tallystick.log.search.conditions import Clause, Phrase
from tallystick.log.search.planner import Search
from tallystick.log.search.tokenizer import WholeWord, words
from tallystick.model.results import Event
from tallystick.store.protocol import Snapshot


@dataclass(frozen=True, kw_only=True)
class Erasure:
    """What was erased, or in a dry run would be."""

    events: int  # Entries changed, which may include the records of earlier erasures,
    dropped: int  # and how many of them lost their whole item.
    values: Mapping[str, int]  # Attribute -> how many of its values.
    groups_forgotten: int  # Groups whose id the log no longer knows.
    saved: int  # Saved searches and exports, and credentials, that held the text or were of such a group.
    entry_ids: tuple[str, ...]  # Of the erasure entries that record this.
    examples: tuple[Event, ...]  # In a dry run, the first few events.
    # After erasing an actor or target: its id or name -> attribute -> how many values still hold it.
    mentions: Mapping[str, Mapping[str, int]]
    # Values about an actor or target that stay while the id goes, so that no erasure by id can find them.
    stranded: Mapping[str, int]
    # Attributes whose key holds the text, and stays.
    in_keys: tuple[str, ...]
    held: Mapping[str, int]  # With `skip_held`: legal hold -> how many events and ids it kept.


def describe_erasure(erasure: Erasure, *, complete: bool) -> dict[str, object]:
    """As JSON-ready data. `complete` says that no copy is left in the database's files."""
    return {**vars(erasure), "examples": [event.to_dict() for event in erasure.examples], "complete": complete}


class ErasurePending(StorageError):
    """The erasure is recorded, but copies of the values are still in the database's files.

    They go at the next `Log.finish_erasures`, or when the log is next opened or closed with nobody in the way.
    """

    def __init__(self, message: str, erasure: Erasure) -> None:
        super().__init__(message, erasure)
        self.erasure = erasure

    def __str__(self) -> str:
        return str(self.args[0])


class Tally:
    """Gathers an `Erasure` as the work goes on."""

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
        texts = entry.texts()
        self._events += 1
        self._dropped += names is None
        self._values.update(texts.keys() if names is None else names)
        for role, about in ABOUT.items():
            if names and f"{role}.id" in names:
                self._stranded.update(name for name in texts if name in about and name not in names)

    def find_mentions(self, view: Snapshot, text: str, within: list[Clause]) -> None:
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
