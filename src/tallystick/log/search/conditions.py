"""The conditions that a query puts on an entry. They decide every result, and the index only narrows the candidates."""

from dataclasses import dataclass
from typing import Literal

from tallystick.evidence.entries import Entry
from tallystick.evidence.results import arrival_of, time_of
from tallystick.log.search.index import (
    EXACTLY_INDEXED,
    MAX_TERM,
    WORDLESS,
    artifact_digests,
    artifact_term,
    category_of,
    exact_term,
    searchable,
)
from tallystick.log.search.tokenizer import words
from tallystick.model.times import CLOCK_TOLERANCE, EARLIEST, UNSET_BEFORE
from tallystick.schemes import digest_set
from tallystick.store.protocol import Category


@dataclass(frozen=True)
class Equals:
    """The attribute's value is this text or, with `prefix`, starts with it."""

    attribute: str
    text: str
    prefix: bool = False

    def matches(self, entry: Entry) -> bool:
        value = entry.values and entry.values.get(self.attribute)
        return isinstance(value, tuple) and (value[1].startswith(self.text) if self.prefix else value[1] == self.text)

    def terms(self) -> tuple[list[str], bool]:
        """Return index terms that every match has, and whether every entry that has them is a match."""
        if self.attribute in EXACTLY_INDEXED and not self.prefix:
            return [exact_term(self.attribute, self.text)], True
        if self.attribute in WORDLESS:
            return [], False
        return _terms(words(self.text), prefix=self.prefix), False


@dataclass(frozen=True)
class Phrase:
    """These words stand in a row in the attribute or, for None, in any one searchable value."""

    attribute: str | None
    words: tuple[str, ...]
    prefix: bool = False

    def matches(self, entry: Entry) -> bool:
        texts = entry.texts()
        wanted = " " + " ".join(self.words) + ("" if self.prefix else " ")
        places = searchable(texts) if self.attribute is None else [texts.get(self.attribute, "")]
        return any(wanted in f" {' '.join(words(text))} " for text in places)

    def terms(self) -> tuple[list[str], bool]:
        exact = self.attribute is None and len(self.words) == 1 and len(self.words[0]) < MAX_TERM
        return _terms(list(self.words), prefix=self.prefix), exact


@dataclass(frozen=True)
class HasArtifact:
    """An artifact has a digest in this algorithm and, if one is given, of this value."""

    algorithm: str
    value: str

    def matches(self, entry: Entry) -> bool:
        policy = [self.algorithm]
        found = [digest_set.accepted(dict([digest]), accept=policy) for digest in artifact_digests(entry.texts())]
        if not self.value:
            return any(found)
        return digest_set.accepted({self.algorithm: self.value}, accept=policy) in filter(None, found)

    def terms(self) -> tuple[list[str], bool]:
        return [artifact_term(self.algorithm, self.value)], False


@dataclass(frozen=True)
class During:
    """The entry's time by this clock is from `start` up to, but not including, `end`.

    "received" is when the entry really arrived, and "leaf" is the leaf's `received` even where that is too late.
    """

    clock: Literal["created", "received", "leaf"]
    start: int
    end: int

    def matches(self, entry: Entry) -> bool:
        if self.clock == "created":
            return self.start <= time_of(entry) < self.end
        return self.start <= (entry.leaf.received if self.clock == "leaf" else arrival_of(entry.leaf)) < self.end


@dataclass(frozen=True)
class OlderThan:
    """The entry is from before `cutoff`, surely enough to be dropped for it. `now` is the present time."""

    cutoff: int
    now: int
    floor: int = EARLIEST  # An earlier `received` counts as this.

    def matches(self, entry: Entry) -> bool:
        time, arrival, received = time_of(entry), arrival_of(entry.leaf), entry.leaf.received
        if time >= UNSET_BEFORE and (time != arrival or "created" in entry.texts()):
            return time < self.cutoff
        # A marked id may also come from a clock that was set back. Only while `received` is still in the future is it
        # clear that `received` is the wrong one of the two.
        return (arrival if self.now < received - CLOCK_TOLERANCE else max(received, self.floor)) < self.cutoff


@dataclass(frozen=True)
class HasId:
    """The entry has this id."""

    id: str

    def matches(self, entry: Entry) -> bool:
        return entry.leaf.id == self.id


@dataclass(frozen=True)
class InCategory:
    """The entry is in this category: an event, a dropped event, an erasure or a key entry."""

    category: Category

    def matches(self, entry: Entry) -> bool:
        return category_of(entry) == self.category


@dataclass(frozen=True)
class InTenant:
    """The entry belongs to this tenant."""

    number: int | None  # None for a group that the log does not know.

    def matches(self, entry: Entry) -> bool:
        return entry.leaf.tenant == self.number


Condition = Equals | Phrase | HasArtifact | During | OlderThan | HasId | InCategory | InTenant


@dataclass(frozen=True)
class Clause:
    """Alternatives, of which at least one must match or, if negated, none. A query's clauses must all match."""

    options: tuple[Condition, ...]
    negated: bool = False

    def matches(self, entry: Entry) -> bool:
        return any(option.matches(entry) for option in self.options) != self.negated


def _terms(run: list[str], *, prefix: bool) -> list[str]:
    """Return the index terms for these words. With `prefix`, the last one ends in the `*` that marks a prefix."""
    terms = [word[:MAX_TERM] for word in run]
    return [*terms[:-1], terms[-1] + "*"] if prefix and terms else terms
