"""Applies a preset, and the expressions of --map, to a group of records that have one shape.

It computes some attributes, and renames the other columns after the attributes that they should become. `columns` does
the rest, as it does for any file.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from tallystick.errors import InputError, quoted
from tallystick.model.batches import places_by
from tallystick.model.events import FLAGS
from tallystick.readers.mapping.columns import Columns
from tallystick.readers.mapping.expressions import Expression, Finder, Found
from tallystick.readers.mapping.names import attribute_named, lifted, loosely
from tallystick.readers.mapping.spellings import Column
from tallystick.readers.presets import Preset, Section
from tallystick.readers.record import NO_ACTION, Shape, Unreadable, listed

_MAX_CACHED_CHARS = 1 << 20
# How programs write a time that was never set: as 0, as the start of Unix time, or as the year 1.
_NO_TIME = re.compile(r"0+(?:\.0+)?|-\d+|-|null|(?:0001-01-01|0000-\d\d-\d\d|1970-01-01[T ]00:00:00)(?!\.0*[1-9]).*")
_OWN_NAME = {"actor": re.compile(r"actor\."), "target": re.compile(r"target\.(?:0\.)?")}


class Part(NamedTuple):
    """Some records of one shape, as columns."""

    computed: dict[str, Column]  # By attribute.
    shape: Shape  # The names of the other columns.
    columns: Sequence[Column | None]  # None for a column whose values have all moved.
    places: Sequence[int]  # Each record's place in its batch.


class _Kind:
    """The rules for one kind of record: those of the preset, with those of one of its cases or of none."""

    def __init__(self, expressions: Mapping[str, Expression], sections: Sequence[Section], by_name: bool) -> None:
        self.expressions = expressions
        self._by_name = by_name
        addresses = expressions["source_ip"].addresses if "source_ip" in expressions else []
        listings = [
            (loosely(name), party)
            for section in (Section(actor=tuple(addresses)), *sections)
            for party, names in (("target", section.target), ("actor", section.actor))
            for name in names
        ]
        # The longest name decides and, among equals, the last.
        self._parties = sorted(listings, key=lambda listing: len(listing[0]))[::-1]
        self.home = lru_cache(maxsize=4096)(self._home)

    def _home(self, name: str) -> str:
        """Return the name under which a column is passed on."""
        loose = loosely(name.removeprefix("parent.")) + "."
        for listing, party in self._parties:
            if loose.startswith(listing[:-1] if listing.endswith("*") else listing + "."):
                own = _OWN_NAME[party].match(name)
                return f"{party}.fields.{name[own.end() :] if own else name}"
        if self._by_name and attribute_named(name) not in self.expressions:
            return name
        return f"fields.{name}"


class _Layout(NamedTuple):
    """What is worked out once for each shape."""

    found: Found
    names: Sequence[str]  # The columns' names, as seen from inside any envelope.
    kept: Mapping[int, str]  # The columns that --map names, by position.
    shapes: dict[_Kind, Shape]


class Rules:
    """The expressions and listings that apply to one file."""

    def __init__(
        self, preset: Preset | None, own: Mapping[str, Expression], columns: Columns, *, is_table: bool = False
    ) -> None:
        """`own` are the expressions of --map. They, and what `columns` maps or sets, replace those of the preset."""
        self._is_table = is_table
        self._own, self._has_preset, preset = own, preset is not None, preset or Preset()
        self._within = preset.within
        self._is_mapped = lru_cache(maxsize=4096)(columns.is_mapped)
        replaced = {*own, *columns.mapping, *columns.constants}
        try:
            Expression(preset.match or "@")
            usual = _compiled(preset.map, replaced) | dict(own)
            self._usual = _Kind(usual, [preset], preset.by_name)
            self._cases = [
                (Expression(case.when), _Kind(usual | _compiled(case.map, replaced), [preset, case], preset.by_name))
                for case in preset.case
            ]
        except InputError as error:
            raise InputError(f"preset {preset.name}: {error}") from None
        kinds = [self._usual, *(kind for _, kind in self._cases)]
        self.attributes = list(dict.fromkeys(name for kind in kinds for name in kind.expressions))
        expressions = [
            *(one for kind in kinds for one in kind.expressions.values()),
            *(when for when, _ in self._cases),
        ]
        self.paths = [path for expression in expressions for path in expression.paths]
        self._finder = Finder(self.paths)
        self._layouts: dict[Shape, _Layout] = {}
        self._cached_chars = 0
        self._fruitless = dict(own)
        self._unseen = {path for expression in own.values() for path in expression.paths}
        self._used = {self._usual: None}

    def source_of(self, attribute: str) -> str | None:
        """Return the expressions that have computed the attribute so far, or None if there is none."""
        texts = [kind.expressions[attribute].text for kind in self._used if attribute in kind.expressions]
        return "; or ".join(" ".join(text.split()) for text in dict.fromkeys(texts)) or None

    def apply(self, shape: Shape, columns: Sequence[Column], places: Sequence[int]) -> Iterator[Part]:
        layout = self._layout(shape)
        kinds = [self._usual] * len(places)
        for when, kind in reversed(self._cases):
            if any(holds := when.holds(layout.found, columns, len(places))):
                kinds = [kind if chosen else other for chosen, other in zip(holds, kinds, strict=True)]
        if kinds.count(kinds[0]) == len(kinds):
            yield self._part(kinds[0], shape, layout, columns, places)
            return
        for kind, rows in places_by(kinds).items():
            chosen = [[column[row] for row in rows] for column in columns]
            yield self._part(kind, shape, layout, chosen, [places[row] for row in rows])

    def check_all_seen(self, example: Shape) -> None:
        """Refuse the file if an expression of --map names a column that no record had, and never gave a value."""
        for attribute, expression in self._fruitless.items():
            if unseen := [path for path in expression.paths if path in self._unseen]:
                raise Unreadable(
                    f"there is no column {quoted(unseen[0])} for --map {attribute}. "
                    f"The columns are: {listed(example.columns) or 'none'}"
                )

    def _part(
        self, kind: _Kind, shape: Shape, layout: _Layout, columns: Sequence[Column], places: Sequence[int]
    ) -> Part:
        count, computed = len(places), dict[str, Column]()
        rest: list[Column | None] = list(columns)
        for attribute, expression in kind.expressions.items():
            usable = _without_unset_times if attribute == "created" else None
            texts, sources = expression.evaluate(
                layout.found, columns, count, is_flag=attribute in FLAGS, usable=usable
            )
            if not any(texts):
                continue
            computed[attribute] = texts
            if attribute in self._fruitless and set(texts) - {None, "false"}:
                del self._fruitless[attribute]
            for position in set(sources).difference(layout.kept):
                if position is not None and (column := rest[position]) is not None:
                    moved = sources.count(position) == count
                    rest[position] = None if moved else _without(column, sources, position)
        if self._has_preset and "action" in kind.expressions and not all(computed.get("action", [None])):
            computed["action"] = self._with_missing_actions(computed, count)
        if kind not in layout.shapes:
            self._used[kind] = None
            names = tuple(layout.kept.get(n) or kind.home(name) for n, name in enumerate(layout.names))
            layout.shapes[kind] = Shape(names, shape.hollow)
        return Part(computed, layout.shapes[kind], rest, places)

    def _with_missing_actions(self, computed: Mapping[str, Column], count: int) -> Column:
        """Give an odd record an action. A table's row with no sign of an event may be a total, and gets none."""
        signs = [computed[name] for name in ("created", "actor.id", "target.id", "source_ip") if name in computed]
        return [
            text or (NO_ACTION if not self._is_table or any(column[row] for column in signs) else None)
            for row, text in enumerate(computed.get("action", [None] * count))
        ]

    def _layout(self, shape: Shape) -> _Layout:
        layout = self._layouts.get(shape)
        if layout is None:
            if self._cached_chars > _MAX_CACHED_CHARS:
                self._layouts.clear()
                self._cached_chars = 0
            names = lifted(shape.columns, self._within)
            found = find_in(shape, names, self._finder)
            self._unseen.difference_update(found)
            # --map may name a column as it is in the file, or as it is inside the envelope.
            kept = {n: name for both in (names, shape.columns) for n, name in enumerate(both) if self._is_mapped(name)}
            layout = self._layouts[shape] = _Layout(found, names, kept, {})
            self._cached_chars += 3 * sum(map(len, names))
        return layout


def find_in(shape: Shape, names: Sequence[str], finder: Finder) -> Found:
    """Find the columns by `names`, or else as the shape has them. An empty object or list counts as missing."""
    hollow = set(shape.hollow)
    found = finder.find(pair for pair in enumerate(names) if pair[0] not in hollow)
    if names is shape.columns:
        return found
    return {**finder.find(pair for pair in enumerate(shape.columns) if pair[0] not in hollow), **found}


def _compiled(texts: Mapping[str, str], replaced: set[str]) -> dict[str, Expression]:
    return {attribute: Expression(text) for attribute, text in texts.items() if attribute not in replaced}


def _without(column: Column, sources: Sequence[int | None], position: int) -> Column:
    return [None if source == position else text for text, source in zip(column, sources, strict=True)]


def _without_unset_times(texts: Column) -> Column:
    return [None if isinstance(text, str) and _NO_TIME.fullmatch(text) else text for text in texts]
