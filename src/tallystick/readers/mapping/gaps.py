"""Counts the events that lack an action, a time or an actor, and finds the columns that may hold those."""

import re
from collections import Counter

from tallystick.errors import InputError, quoted
from tallystick.model.batches import Batch, ColumnGroup, without_variants
from tallystick.readers.mapping.date_spellings import month_without_year, take_apart
from tallystick.readers.mapping.names import words_in
from tallystick.readers.record import NO_ACTION, listed

_MOST_LIKELY, _GROUPS_SEARCHED = 5, 20
_TIME_WORD = re.compile("time|timestamp|datetime|date|created|when|ts|at|published|day")
_ACTOR_WORD = re.compile(
    "actor|user(?:name|id)?|who|whodunnit|author|by|principal|caller|initiator|operator|account|person|e?mail|login"
)
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?")


class Gaps:
    """What is missing from the events of one pass over a file."""

    def __init__(self) -> None:
        self.events = self.without_action = 0
        self._without: Counter[str] = Counter()
        self._searched = 0
        self._times: dict[str, bool] = {}  # Column -> whether it has a time of day as well as a date.
        self._clocks: dict[str, None] = {}
        self._actors: dict[str, None] = {}

    def count(self, batch: Batch) -> None:
        for group in batch:
            self.events += len(group.places)
            self.without_action += group.columns[group.names.index("action")].count(NO_ACTION)
            if missing := _missing_in(group):
                self._without.update(dict.fromkeys(missing, len(group.places)))
        if self._searched < _GROUPS_SEARCHED and any(map(_missing_in, batch)):
            for group in list(filter(_missing_in, without_variants(batch)))[: _GROUPS_SEARCHED - self._searched]:
                self._searched += 1
                self._search(group)

    def warnings(self) -> list[str]:
        found = []
        if count := self._without["created"]:
            which = "no event has a time" if count == self.events else f"{count} of {self.events} events have no time"
            advice = self._about_times() if count == self.events else ""
            found.append(f"{which}, so `created` is missing, and their age counts from this import{advice}")
        if self.events and self._without["actor.id"] == self.events:
            advice = _advice("actor.id", list(self._actors))
            found.append(f"no event has an actor, so `forget` and `erase --actor` cannot find them{advice}")
        return found

    def _about_times(self) -> str:
        if self._times and self._clocks and not any(self._times.values()):
            names = next(iter(self._times)), next(iter(self._clocks))
            paths = ", ".join(
                name if re.fullmatch(r"[A-Za-z_][\w.]*", name, re.A) else f'\\"{name}\\"' for name in names
            )
            return f". Likely columns: {listed(names)}; use --map \"created=join(' ', [{paths}])\""
        return _advice("created", sorted(self._times, key=lambda name: not self._times[name]))

    def _search(self, group: ColumnGroup) -> None:
        for attribute, column in zip(group.names, group.columns, strict=True):
            if not attribute.startswith("fields."):
                continue
            name, text = attribute.removeprefix("fields."), column[0]
            words = words_in(name)
            if _CLOCK.fullmatch(text):
                self._clocks[name] = None
            elif (has_clock := _has_clock(text)) is not None:
                if not text.isdigit() or any(map(_TIME_WORD.fullmatch, words)):
                    self._times.setdefault(name, has_clock)
            elif any(map(_ACTOR_WORD.fullmatch, words)) and "agent" not in words:
                self._actors[name] = None


def _missing_in(group: ColumnGroup) -> list[str]:
    return [name for name in ("created", "actor.id") if name not in group.names]


def _has_clock(text: str) -> bool | None:
    """Return whether a date has a time of day, or None if the text is no date."""
    if len(text) > 100:
        return None
    try:
        return bool(month_without_year(text) or take_apart(text).clock)
    except InputError:
        return None


def _advice(attribute: str, names: list[str]) -> str:
    if not names:
        return f"; use --map {attribute}=COLUMN if a column has it"
    return f". Likely columns: {listed(names, _MOST_LIKELY)}; use --map {quoted(f'{attribute}={names[0]}')}"
