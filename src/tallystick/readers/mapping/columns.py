"""Decides which attribute each column becomes, once for each header or shape of JSON object."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import NamedTuple

from tallystick.errors import InputError, quoted
from tallystick.model.events import FIXED_ATTRIBUTES, attribute_path, outline, own_attribute_for
from tallystick.model.shapes import Names
from tallystick.readers.mapping.names import attribute_named, is_container, loosely
from tallystick.readers.record import Note, Shape, Unreadable, listed

# The cache of plans is bounded, because JSON that uses ids as keys has a new shape in every record.
_MAX_CACHED_CHARS = 1 << 20
_MAX_SOURCES = 100
_IN_OWN_EXPORT = frozenset(
    {"index", "id", "received"}
)  # Each event of a CSV export, `search --json` or `tail` has these.


class Plan(dict[str, int]):
    """Attribute -> the position of its column."""

    @cached_property
    def names(self) -> Names:
        return tuple(self)

    @cached_property
    def outline(self) -> Hashable:
        """A value that is equal for plans which differ only in the names that the sender chose."""
        return outline(self.names), tuple(self.values())


class Fit(NamedTuple):
    """A score for how well some names would do as the columns of an event. A greater one is better."""

    has_action: bool
    mapped: int  # How many of the columns that --map names are present.


NO_FIT = Fit(has_action=False, mapped=0)


class Columns:
    """The user's --map and --set, applied to the columns of one file."""

    def __init__(self, mapping: Mapping[str, str], constants: Mapping[str, str], note: Note) -> None:
        self.changes = mapping.get("changes")  # The start of the names of the columns that are `changes.FIELD.*`.
        self.mapping = _by_attribute({name: text for name, text in mapping.items() if name != "changes"}, "--map")
        self.constants = _by_attribute(constants, "--set")
        if both := sorted(self.mapping.keys() & self.constants.keys()):
            raise InputError(f"{quoted(both[0])} is given by both --map and --set")
        self._note = note
        self._unseen = self.mapping | ({} if self.changes is None else {"changes": f"{self.changes}.FIELD.new"})
        self._plans: dict[Shape, Plan] = {}
        self._cached_chars = 0
        self._reserved: frozenset[str] = frozenset()
        self._computes = False
        self.sources: dict[str, str] = {}  # Attribute -> column, for those that are not simply `fields.COLUMN`.

    def leave_to_rules(self, attributes: Iterable[str]) -> None:
        """Give no column these attributes, since expressions compute them. Call this before the first plan."""
        self._computes = True
        self.reserve(attributes)

    def reserve(self, attributes: Iterable[str]) -> None:
        """Let no column become one of these attributes by its name alone. Call this before the first plan."""
        self._reserved |= frozenset(attributes)

    def fit(self, names: Iterable[str]) -> Fit:
        present = set(map(loosely, names))
        action = self.mapping.get("action", "action")
        mapped = sum(loosely(column) in present for column in self.mapping.values())
        return Fit(loosely(action) in present, mapped)

    def is_mapped(self, name: str) -> bool:
        return bool(_change_in(name, self.changes)) or loosely(name) in map(loosely, self.mapping.values())

    def plan(self, shape: Shape) -> Plan:
        """Return which column supplies each attribute, for records of this shape."""
        plan = self._plans.get(shape)
        if plan is None:
            if self._cached_chars > _MAX_CACHED_CHARS:
                self._plans.clear()
                self._cached_chars = 0
            plan = self._plans[shape] = self._make_plan(shape)
            self._cached_chars += sum(map(len, plan)) + sum(map(len, shape.columns))
        return plan

    def check_header(self, shape: Shape, line: int) -> None:
        """Refuse a table that lacks a mapped column, or that has no source for the action."""
        if self._computes:
            return  # The columns that count may be inside the cells, so only the rows can tell.
        plan = self.plan(shape)
        self.check_all_mapped_seen(shape, line)
        if "action" not in plan and "action" not in self.constants:
            raise Unreadable(self.why_no_action(shape), line)

    def check_all_mapped_seen(self, example: Shape, line: int | None = None) -> None:
        """Refuse the file if no shape so far had a column that --map names. The message lists `example`'s columns."""
        for attribute, column in self._unseen.items():
            raise Unreadable(_no_such_column(attribute, column, example), line)

    def why_no_action(self, shape: Shape) -> str:
        """Return the error message for a record of this shape that has no action."""
        if (position := self.plan(shape).get("action")) is not None:
            return f"the action, {quoted(shape.columns[position])}, is empty"
        if "action" in self.mapping:
            return _no_such_column("action", self.mapping["action"], shape)
        return (
            "there is no action column; name one with --map action=COLUMN, or use --set action=TEXT or --preset. "
            f"The columns are: {listed(shape.columns) or 'none'}"
        )

    def _make_plan(self, shape: Shape) -> Plan:
        """Assign the columns to attributes.

        The columns that --map names come first, and then those that are named like an attribute. The rest go under
        `fields.`, with a numeric suffix where that name is taken.
        """
        names = shape.columns
        plan = Plan()
        for attribute, column in self.mapping.items():
            if (position := _find(column, names)) is not None:
                self._unseen.pop(attribute, None)
                if position not in shape.hollow:
                    plan[attribute] = position
        # An empty `actor` or `fields` says nothing. Any other empty object is kept under `fields.`.
        hollow = set(shape.hollow)
        done = {*plan.values(), *(position for position in hollow if is_container(names[position]))}
        taken = {*self.mapping, *self.constants, *self._reserved}

        def claim(attribute: str | None, position: int) -> None:
            if attribute and attribute not in taken and position not in done:
                plan[attribute] = position
                taken.add(attribute)
                done.add(position)

        for attribute, position in self._changes_in(names):
            claim(attribute, position)
        named = [
            (attribute, position)
            for position, attribute in enumerate(map(attribute_named, names))
            if attribute and not (position in hollow and attribute in FIXED_ATTRIBUTES)
        ]
        # The exact spelling has the first claim to an attribute.
        for attribute, position in sorted(named, key=lambda pair: pair[0] != names[pair[1]]):
            claim(attribute, position)
        homes = [name if name.startswith("fields.") else f"fields.{name}" for name in names]
        for position, home in enumerate(homes):
            claim(home, position)
        numbers: dict[str, int] = {}
        for position, home in enumerate(homes):
            while position not in done:
                numbers[home] = numbers.get(home, 1) + 1
                claim(numbered := f"{home}_{numbers[home]}", position)
                if position in done:
                    self._note("clash", f"{quoted(home)} is taken, so a second one became {quoted(numbered)}")
        self._report(plan, names)
        return Plan(sorted(plan.items(), key=lambda pair: pair[1]))

    def _changes_in(self, names: Sequence[str]) -> list[tuple[str, int]]:
        """Return the columns that are changes. A name alone makes one only in Tallystick's own export.

        In other files such a column goes under `fields.`, where existing imports and their searches expect it.
        """
        start = "changes" if self.changes is None else self.changes
        found = [(change, position) for position, name in enumerate(names) if (change := _change_in(name, start))]
        if found:
            self._unseen.pop("changes", None)
        if self.changes is not None or _IN_OWN_EXPORT.issubset(names):
            return found
        if kept := [name for name, _ in found if not self.is_mapped(name)]:
            self._note(
                "changes", f"kept {quoted(kept[0])} under `fields.`; --map changes=changes would make it a change"
            )
        return []

    def _report(self, plan: Plan, names: Sequence[str]) -> None:
        """Keep what the user should know about a new plan."""
        for attribute, position in plan.items():
            is_plain = attribute.startswith("fields.") and attribute not in self.mapping
            if not is_plain and len(self.sources) < _MAX_SOURCES:
                self.sources.setdefault(attribute, names[position])
        if "group.id" in plan and "group.id" not in self.mapping:
            name = names[plan["group.id"]]
            if name != "group.id" or "action" in self.mapping or "action" not in plan:
                keep = quoted(f"fields.{name}={name}")
                self._note("tenant", f"took {quoted(name)} for the tenant, group.id; if it is none, use --map {keep}")


def _by_attribute(given: Mapping[str, str], flag: str) -> dict[str, str]:
    """Return the pairs of --map or --set under their attributes' exact names. Refuse unknown and repeated names."""
    found: dict[str, str] = {}
    for name, text in given.items():
        attribute = name if attribute_path(name) else attribute_named(name)
        if attribute is None:
            raise InputError(
                f"{flag}: {quoted(name)} is not an attribute{_suggestion(name, FIXED_ATTRIBUTES)}; "
                f"use {quoted(own_attribute_for(name))} for your own, or one of {', '.join(FIXED_ATTRIBUTES)}"
            )
        if attribute in found:
            raise InputError(f"{flag}: {quoted(attribute)} is given twice")
        found[attribute] = text
    return found


def _change_in(name: str, start: str | None) -> str | None:
    """Return the attribute `changes.FIELD.PART` for a column that is named `START.FIELD.PART`, or None."""
    if start is None or not name.startswith(f"{start}."):
        return None
    attribute = f"changes{name.removeprefix(start)}"
    return attribute if attribute_path(attribute) else None


def _find(column: str, names: Sequence[str]) -> int | None:
    """Return the position of the column with this exact name or else a loosely matching one, or None."""
    if column in names:
        return names.index(column)
    wanted = loosely(column)
    similar = [name for name in names if loosely(name) == wanted]
    if len(set(similar)) > 1:
        raise Unreadable(f"--map: {quoted(column)} could be any of {listed(similar)}; spell it exactly")
    return names.index(similar[0]) if similar else None


def _no_such_column(attribute: str, column: str, shape: Shape) -> str:
    return (
        f"there is no column {quoted(column)}{_suggestion(column, shape.columns)} "
        f"for --map {attribute}. The columns are: {listed(shape.columns) or 'none'}"
    )


def _suggestion(name: str, choices: Sequence[str]) -> str:
    close = get_close_matches(name, choices, n=1)
    return f" (did you mean {quoted(close[0])}?)" if close else ""
