"""The access report: a copy of a person's data for that person, without other people's identities.

The events are those that forgetting the person would change. Other people's identifiers are found by a second scan,
which keeps only those whose words occur in these events, so that memory does not grow with the number of people.
"""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from tallystick.errors import InputError
from tallystick.evidence.entries import Entry
from tallystick.evidence.results import time_of
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import extending
from tallystick.log.erasure.identifiers import (
    COMMON_WORDS,
    STRUCTURAL,
    Identifier,
    identifiers_in,
    is_address,
    is_of_actor,
    is_of_another_person,
    is_of_target,
)
from tallystick.log.erasure.matching import EMAIL, Finder, spellings
from tallystick.log.erasure.person import Person
from tallystick.log.erasure.selectors import erasable
from tallystick.log.erasure.survey import Progress, Survey
from tallystick.log.search.tokenizer import fold, words
from tallystick.log.state.handle import Handle
from tallystick.log.state.keyring import Keyring
from tallystick.model.events import FLAGS, key_in
from tallystick.model.times import format_time, now
from tallystick.store.protocol import Snapshot

WITHHELD = "[withheld]"

_PLAIN = frozenset({"created", "crud", *FLAGS})
# An email, an IP address or an international phone number is somebody's, whether or not the log knows whose.
_ANYBODYS = re.compile(
    rf"{EMAIL.pattern}|(?<![\w./])\d{{1,3}}(?:\.\d{{1,3}}){{3}}(?!\.?\d)|(?<![\w:])(?:[0-9a-f]{{1,4}}:){{2,7}}:[0-9a-f:]*"
    r"|(?<![\w:])(?:[0-9a-f]{1,4}:){7}[0-9a-f]{1,4}|(?<!\w)\+\d[\d ().-]{7,18}\d",
    re.IGNORECASE,
)


class AccessReport:
    """One person's events, read from one snapshot. Making it scans the log twice, and `events` then streams."""

    def __init__(self, view: Snapshot, keys: Keyring, person: Person, progress: Progress | None = None) -> None:
        self._view, self._person, self._origin = view, person, keys.signing.public.origin
        self.survey = Survey(view, keys, person)
        self.survey.scan(view, progress)
        self.indexes = self.survey.selected()
        self._own = {one.folded for one in self.survey.identifiers if one.kind != "foreign"}
        self._actors: set[str] = set()  # The ids and names of other actors that are targets in these events.
        self._others = Finder(self._other_people(progress) if self.indexes else ())

    def about(self) -> dict[str, Any]:
        """Return what the report says before its events."""
        return {
            "format": "tallystick/access-report/1",
            "origin": self._origin,
            "made": format_time(now()),
            "actor": self._person.id,
            "count": len(self.indexes),
            "withheld": WITHHELD,
        }

    def events(self) -> Iterator[dict[str, Any]]:
        """Yield each event in the log's order, with the person's part in it and the values that they may see."""
        for entry in self._view.entries_at(self.indexes):
            texts = erasable(entry)
            is_actor, is_target = self._person.is_actor(texts), self._person.is_target(texts)
            theirs, details = self.survey.theirs(entry), self._person.details(texts)
            values = {}
            for name, text in texts.items():
                is_third_person = is_of_another_person(name) and (details or name in theirs) and not self._is_own(text)
                if is_third_person or (name not in theirs and self._is_anothers(name, texts, is_target=is_target)):
                    values[name] = WITHHELD
                elif name in theirs and not details and text.lstrip()[:1] in ("{", "["):
                    values[name] = WITHHELD  # Somebody else's record, or a list of many people's.
                elif name in _PLAIN:
                    values[name] = text
                elif details or name in theirs or name in STRUCTURAL:
                    values[name] = self._masked(text, is_label=name in STRUCTURAL)
            yield {
                "id": entry.leaf.id,
                "time": format_time(time_of(entry)),
                "part": "actor" if is_actor else "target" if is_target else "mentioned",
                "values": {self._masked_name(name): text for name, text in values.items()},
            }

    def _is_anothers(self, name: str, texts: Mapping[str, str], *, is_target: bool) -> bool:
        """Return whether the attribute describes an actor, or a target that may be a person, who is somebody else."""
        if is_of_actor(name):
            return True
        if is_target or name == "target.type" or not is_of_target(name):
            return False
        kind = texts.get("target.type")
        if self._person.may_be_person(kind):
            return True
        return texts.get("target.name") in self._actors or (not kind and texts.get("target.id") in self._actors)

    def _masked(self, text: str, *, is_label: bool = False) -> str:
        """Return the text with others' identifiers replaced. If one is escaped or glued in, withhold all of it.

        In a label, such as an action, a word that is also somebody's first name is taken to be only a word.
        """
        if fold(text) in self._own:
            return text
        text = _ANYBODYS.sub(lambda match: match[0] if self._is_own(match[0]) else WITHHELD, text)
        for other in sorted(self._found(text, is_label=is_label), key=lambda one: -len(one.text)):
            text = re.sub(rf"(?<![^\W_]){re.escape(other.text)}(?![^\W_])", WITHHELD, text, flags=re.IGNORECASE)
        escaped = (match[0] for spelling in spellings(text) for match in _ANYBODYS.finditer(spelling))
        is_clean = not self._found(text, is_label=is_label) and all(map(self._is_own, escaped))
        return text if is_clean else WITHHELD

    def _masked_name(self, attribute: str) -> str:
        key = key_in(attribute)
        return attribute.replace(key, self._masked(key, is_label=True)) if key else attribute

    def _is_own(self, text: str) -> bool:
        return fold(text) in self._own or self.survey.is_in(text)

    def _found(self, text: str, *, is_label: bool) -> list[Identifier]:
        found = self._others.find(text).items()
        return [one for one, is_whole in found if one.is_distinctive or (is_whole and not is_label)]

    def _other_people(self, progress: Progress | None) -> list[Identifier]:
        """Return the identifiers of other actors and people whose words all occur in the person's events."""
        vocabulary: set[str] = set()
        targets: set[str] = set()
        for entry in self._view.entries_at(self.indexes):
            texts = erasable(entry)
            targets |= {texts[name] for name in ("target.id", "target.name") if name in texts}
            for text in (*texts, *texts.values()):
                vocabulary.update(word for spelling in spellings(text) for word in words(spelling))
        found: dict[str, Identifier] = {}

        @lru_cache(16_384)
        def learn(details: tuple[tuple[str, str], ...]) -> None:
            for one in identifiers_in(dict(details)):
                names_them = one.is_distinctive or one.is_name
                is_meaningful = not (one.is_tiny or one.folded in COMMON_WORDS or one.folded in self._own)
                if names_them and is_meaningful and (one.form == "phone" or vocabulary.issuperset(words(one.text))):
                    found[one.folded] = one

        total = self._view.end()
        for entry in self._view.entries():
            if progress and entry.leaf.index % 4096 == 0:
                progress(entry.leaf.index, total)
            for details in self._people_in(entry):
                learn(tuple((name, text) for name, text in details.items() if len(text) <= 1000))
                self._actors |= targets & {details[name] for name in ("actor.id", "actor.name") if name in details}
        return list(found.values())

    def _people_in(self, entry: Entry) -> Iterator[dict[str, str]]:
        """Yield the details of the event's actor, and of a target that is a person, unless they are this person."""
        texts = entry.texts()
        is_in_reach = self.survey.tenant in (None, entry.leaf.tenant)
        if not (is_in_reach and self._person.is_actor(texts)):
            # Addresses are withheld by their form, so they need not be learnt.
            yield {name: text for name, text in texts.items() if is_of_actor(name) and not is_address(name)}
        if self._person.may_be_person(texts.get("target.type")) and texts.get("target.id") != self._person.id:
            yield {name: text for name, text in texts.items() if is_of_target(name)}


def record_access_report(handle: Handle, report: AccessReport, *, by: str) -> None:
    """Record that a report was made, without saying about whom."""
    person = report.survey.person
    if person.is_author(by) or report.survey.is_in(by):
        raise InputError("the name of who makes the report is the person's own; give another with --by")
    group = None if person.group is None or report.survey.is_in(person.group) else person.group
    with extending(handle) as writer:
        writer.add_event(own_event("access_report", "r", by=by, group=group, events=str(len(report.indexes))))
