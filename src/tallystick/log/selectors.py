"""What an erasure is about: which entries, and which of their values."""

from collections.abc import Collection, Iterable
from datetime import date

from tallystick.errors import InputError, quoted, require_text
from tallystick.evidence.entries import Entry
from tallystick.evidence.events import attribute_path
from tallystick.evidence.times import EARLIEST, parse_time
from tallystick.log.conditions import Clause, Condition, During, Equals, HasId, OnShelf
from tallystick.log.words import WholeWord
from tallystick.store.protocol import Shelf

_OF_AN_ERASURE = ("reason", "by")


class AttributePatterns:
    """Attribute names, of which one that ends in .* stands for all below it."""

    def __init__(self, patterns: Iterable[str]) -> None:
        if isinstance(patterns, str):
            raise InputError("attributes are given as a list of names")
        self.patterns = tuple(require_text("an attribute's name", pattern) for pattern in patterns)
        self._prefixes = tuple(pattern[:-1] for pattern in self.patterns if pattern.endswith(".*"))

    def __contains__(self, name: str) -> bool:
        return name in self.patterns or name.startswith(self._prefixes)


class Selector:
    """Events that meet a condition lose the attributes named, or with none named their whole item."""

    def __init__(self, conditions: list[Condition], attributes: AttributePatterns, subject: str | None = None) -> None:
        self.clauses = [Clause((condition,)) for condition in conditions]
        self.subject = subject  # The text that is being forgotten, if there is one.
        self.is_of_actor = any(isinstance(c, Equals) and c.attribute == "actor.id" for c in conditions)
        self._attributes = attributes

    def doomed(self, entry: Entry) -> tuple[str, ...] | None:
        """The attributes to blank in one of the selected entries; None for its whole item."""
        if entry.values is None:
            return ()
        if not self._attributes.patterns and entry.leaf.kind == "event":
            return None
        return tuple(sorted(name for name in erasable(entry) if name in self._attributes))


class Containing(Selector):
    """Reads every entry instead of asking the index, whose idea of a word is older and coarser."""

    def __init__(self, text: str, attributes: AttributePatterns) -> None:
        super().__init__([], attributes, text)
        self.word = WholeWord(text)
        if not self.word.folded:
            raise InputError("the text to erase is blank")

    def doomed(self, entry: Entry) -> tuple[str, ...]:
        return tuple(sorted(name for name, text in erasable(entry).items() if self._holds(name, text)))

    def names_group(self, group: str) -> bool:
        return self._holds("group.id", group)

    def _holds(self, name: str, text: str) -> bool:
        return (name in self._attributes or not self._attributes.patterns) and self.word.is_in(text)


def erasable(entry: Entry) -> dict[str, str]:
    texts = entry.texts()
    if entry.leaf.kind == "event":
        return texts
    return {name: texts[name] for name in _OF_AN_ERASURE if name in texts and entry.leaf.kind == "erasure"}


def choose_selector(
    *,
    actor: str | None,
    target: str | None,
    containing: str | None,
    event: str | None,
    before: str | date | None,
    attributes: Collection[str],
) -> Selector:
    if sum(choice is not None for choice in (actor, target, containing, event, before)) != 1:
        raise InputError("say what to erase with exactly one of actor, target, containing, event and before")
    named = AttributePatterns(attributes)
    for pattern in named.patterns:
        if pattern == "erases":
            raise InputError("'erases' can never be erased: it is what makes an erasure accountable")
        if not (attribute_path(pattern) or pattern.endswith(".*") or pattern in _OF_AN_ERASURE):
            raise InputError(f"{quoted(pattern)} is not an attribute; did you mean {quoted('fields.' + pattern)}?")
    if containing is not None:
        return Containing(require_text("the text to erase", containing), named)
    if event is not None:
        return Selector([HasId(require_text("the event's id", event).lower())], named)
    if before is not None:
        cutoff = parse_time(before.isoformat() if isinstance(before, date) else require_text("the date", before))
        return Selector([OnShelf(Shelf.EVENT), During("created", EARLIEST, cutoff)], named)
    role, subject = ("actor", actor) if actor is not None else ("target", target)
    subject = require_text(f"the {role}'s id", subject)
    usual = AttributePatterns(["actor.*", "source_ip"] if role == "actor" else ["target.*"])
    return Selector([Equals(f"{role}.id", subject)], named if named.patterns else usual, subject)
