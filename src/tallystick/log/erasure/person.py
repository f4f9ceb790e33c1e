"""Whom a request is about, and which of an entry's values describe them."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from tallystick.errors import InputError, quoted, require_text
from tallystick.log.erasure.identifiers import (
    MAX_IDENTIFIER,
    Identifier,
    identifiers_in,
    is_of_actor,
    is_of_target,
    is_word_for_person,
)
from tallystick.log.search.tokenizer import fold
from tallystick.model.events import OWN_PREFIX
from tallystick.store.protocol import Snapshot

MAX_LISTED = 1000  # The most target types, and the most texts to add, that a caller may give.

# What tells one person from another: "email", "name" or "word", which is a name that is not distinctive, and its text.
Mark = tuple[str, str]


@dataclass(frozen=True)
class Person:
    """Whom a request is about: an actor's id, the target types under which that id is them, and further identifiers."""

    id: str
    as_target: Collection[str] = ()
    also: Collection[str] = ()
    group: str | None = None  # Only this group's events are read.

    def __post_init__(self) -> None:
        require_text("the actor's id", self.id)
        for what, texts in (("a target type", self.as_target), ("a text to add", self.also)):
            if isinstance(texts, str) or not isinstance(texts, Collection) or len(texts) > MAX_LISTED:
                raise InputError(f"as_target and also are each a list of up to {MAX_LISTED:,} texts")
            for text in texts:
                if len(require_text(what, text)) > MAX_IDENTIFIER or not any(map(str.isalnum, text)):
                    raise InputError(f"{what} needs a letter or digit, and at most {MAX_IDENTIFIER} characters")

    @cached_property
    def own_id(self) -> Identifier | None:
        """The id as an identifier, if it is distinctive by its form."""
        return next((one for one in identifiers_in({"actor.id": self.id}) if one.is_distinctive), None)

    @property
    def is_unique(self) -> bool:
        """Whether the id is an email or is so long that nothing else can have it by chance."""
        return self.own_id is not None and self.own_id.form not in ("handle", "name")

    def is_actor(self, texts: Mapping[str, str]) -> bool:
        return texts.get("actor.id") == self.id

    def is_target(self, texts: Mapping[str, str]) -> bool:
        """Return whether the event is about the person.

        A distinctive id is erased from every target, after which nothing could find the rest. So with such an id, a
        target that has no type, or a type such as `user`, counts without being named.
        """
        if texts.get("target.id") != self.id:
            return False
        kind = texts.get("target.type")
        return kind in self.as_target or (self.own_id is not None and (kind is None or self.may_be_person(kind)))

    def may_be_person(self, target_type: str | None) -> bool:
        """Return whether the type was named, or ends in a word for a person, as `auth.User` and `TeamMembers` do."""
        return target_type in self.as_target or is_word_for_person(target_type or "")

    def is_author(self, by: str) -> bool:
        """Return whether this is how the log records the person as the author of an erasure or another change."""
        return by == self.id or by.startswith(f"{self.id} (")

    def details(self, texts: Mapping[str, str]) -> dict[str, str]:
        """Return those of an entry's values that describe the person."""
        names: list[str] = []
        if self.is_actor(texts):
            names += ["actor.id"] if is_the_logs_own(texts) else filter(is_of_actor, texts)
        if self.is_target(texts) and not is_the_logs_own(texts):
            names += filter(is_of_target, texts)
        if texts.get("fields.actor") == self.id and is_the_logs_own(texts):
            names.append("fields.actor")  # The record of a legal hold.
        if "by" in texts and self.is_author(texts["by"]):
            names.append("by")
        return {name: texts[name] for name in names}


def is_the_logs_own(texts: Mapping[str, str]) -> bool:
    return texts.get("action", "").startswith(OWN_PREFIX)


def marks_of(details: Mapping[str, str], found: Iterable[Identifier]) -> Iterator[Mark]:
    """Yield the marks in one event's details. `found` are the identifiers in those."""
    yield from ((one.kind, one.folded) for one in found if one.kind in ("name", "email"))
    yield from (("word", fold(details[name])) for name in ("actor.name", "target.name") if details.get(name))


def check_one_person(view: Snapshot, person: Person, marks: Mapping[int, set[Mark]]) -> None:
    """Refuse an id that is a different person in different groups, as when each customer numbers its own users.

    `marks` are by tenant.
    """
    if person.is_unique:
        return
    # Groups that share a full name or an email are joined, as are all those that have a text which the operator gave.
    given = set(map(fold, person.also))
    joined: list[tuple[int, set[Mark]]] = []
    for tenant, found in sorted(marks.items()):
        own = found | {("given", "") for _, text in found if text in given}
        linking = {mark for mark in own if mark[0] != "word"}
        own = own.union(*(other for _, other in joined if other & linking))
        joined = [*((number, other) for number, other in joined if not other & linking), (tenant, own)]
    for kinds in (("name", "word"), ("email",)):
        known = [(tenant, texts) for tenant, own in joined if (texts := {text for kind, text in own if kind in kinds})]
        for tenant, texts in known[1:]:
            if texts.isdisjoint(known[0][1]):
                first, second = (_described(view, *each) for each in (known[0], (tenant, texts)))
                raise InputError(
                    f"the id {quoted(person.id)} may be different people: {first}, and {second}. Name one group, or "
                    "if they are one person, add each of those texts with --also"
                )


def _described(view: Snapshot, number: int, texts: set[str]) -> str:
    tenant = view.tenant(number)
    return f"{quoted(min(texts))} in {f'the group {quoted(tenant.group)}' if tenant and tenant.group else 'no group'}"
