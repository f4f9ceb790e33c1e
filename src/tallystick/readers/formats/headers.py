"""Judges whether a table's first row is a header.

A row of data that is taken for one is lost as an event, and its values become attribute names, which no erasure
reaches. So a header needs evidence, and a row without any is refused.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from tallystick.readers.mapping.columns import NO_FIT, Columns
from tallystick.readers.mapping.names import attribute_named, loosely, words_in
from tallystick.readers.record import Shape, Unreadable, listed

_LONGEST_NAME = 200
_ROWS_COMPARED = 20
_TIME = r"\d\d?:\d\d:\d\d|(?<!\d)\d{1,4}[-/.](?:\d\d?|[a-z]{3})[-/.]\d{2,4}(?![\d.])"
_ADDRESS = r"\d{1,3}(?:\.\d{1,3}){3}|[0-9a-f]{0,4}(?::[0-9a-f]{0,4}){2,7}(?<=[0-9a-f])"
_EMAIL = r"[\w.+-]+@(?!odata\.)[\w-]+\.[a-z][\w.-]+"
_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_KINDS = re.compile(
    rf"(?P<number>[-+]?\d[\d,]*(?:\.\d+)?)|(?P<time>.{{0,20}}?(?:{_TIME}).{{0,30}})"
    rf"|(?P<address>(?:{_ADDRESS})(?::\d+)?)|(?P<email>{_EMAIL})|(?P<uuid>{_UUID})",
    re.IGNORECASE,
)
_IN_DATA = re.compile(rf"{_TIME}|\d{{1,3}}(?:\.\d{{1,3}}){{3}}|{_EMAIL}|{_UUID}|\w=\S|://|^<.*>$", re.IGNORECASE)
# Words that name columns, and are seldom a value by themselves.
_COLUMN_WORDS = re.compile(
    "who|what|when|where|why|how|ids?|uid|uuid|key|names?|(?:user|first|last|full|host|file)name|users?|userid|actor"
    "|person|author|by|at|e?mail|date|day|time|timestamp|datetime|ts|events?|actions?|activity|operation|op|verb|type"
    "|kind|category|status|state|result|outcome|level|severity|code|message|msg|text|notes?|details?|description"
    "|reason|title|subject|object|resource|target|source|ip|address|host|url|path|method|value|amount|count|number"
    "|city|country|role|department|ticket|item|col|column|field"
)
_HOW_TO_READ = (
    "Name a table's columns with --columns A,B,..., or describe other lines with --pattern REGEX. "
    "If the line is the header, repeat it in --columns"
)


@dataclass(frozen=True)
class Header:
    """What the user has said about a table's header."""

    given: tuple[str, ...] = ()  # The names of --columns.
    expected: frozenset[str] = frozenset()  # The columns that expressions use, loosely.

    def has_wanted_names(self, cells: list[str], columns: Columns) -> bool:
        return columns.fit(cells) != NO_FIT or not self.expected.isdisjoint(map(loosely, cells))

    def check(self, shape: Shape, cells: list[str], below: list[list[str]], columns: Columns, line: int) -> None:
        """Refuse a first row that may be data, or that lacks the wanted columns."""
        is_wanted = self.has_wanted_names(cells, columns)
        table = _by_column(cells, below)
        is_data = _is_data(table, is_wanted=is_wanted)
        if not is_data:
            columns.check_header(shape, line)
        if is_data or not (is_wanted or _has_known_names(cells) or _differs_in_kind(table)):
            shown = listed(cells, 3)
            raise Unreadable(f"{shown} does not look like a header, nor like a known log. {_HOW_TO_READ}", line)

    def is_repeated_in(self, cells: list[str], below: list[list[str]], line: int) -> bool:
        """Return whether the first row has the given names, or the first of them. Refuse it if it is another header."""
        names = [loosely(cell) for cell in cells if cell.strip()]
        given = [loosely(name) for name in self.given if name.strip()]
        if names == given or (len(names) > 1 and names == given[: len(names)]):
            return True
        table = _by_column(cells, below)
        if _has_known_names(cells) and _differs_in_kind(table) and not _is_data(table, is_wanted=False):
            raise Unreadable(
                f"{listed(cells, 3)} looks like a header; leave out --columns, and rename with --map", line
            )
        return False


def _by_column(cells: list[str], below: list[list[str]]) -> list[tuple[str, list[str]]]:
    """Return each filled cell of the first row, with the filled cells under it."""
    rows = [row for row in below[:_ROWS_COMPARED] if row[1:] != cells[1:] or row[0].lstrip("\ufeff") != cells[0]]
    return [
        (name.strip(), [text.strip() for text in texts if text.strip()])
        for name, *texts in zip_longest(cells, *rows, fillvalue="")
        if name.strip()
    ]


def _kind(text: str) -> str | None:
    found = _KINDS.fullmatch(text) if len(text) <= _LONGEST_NAME else None
    return found and found.lastgroup


def _is_data(table: Sequence[tuple[str, list[str]]], *, is_wanted: bool) -> bool:
    """Return whether the first row shows a sign of being data. It takes more if the row has the wanted names."""
    if is_wanted:
        kinds = ((_kind(name), texts) for name, texts in table)
        return any(kind not in (None, "number") and kind in map(_kind, texts) for kind, texts in kinds)
    return any(
        len(name) > _LONGEST_NAME
        or _IN_DATA.search(name)
        or name in texts
        or (_kind(name) and (not texts or _kind(name) in map(_kind, texts)))
        for name, texts in table
    )


def _has_known_names(cells: list[str]) -> bool:
    """Return whether half of the cells are usual names for columns, or most of them end in one."""
    names = [cell.strip() for cell in cells if 0 < len(cell.strip()) <= _LONGEST_NAME]
    if any("." in (attribute_named(name) or "") for name in names):
        return True
    whole = [name for name in names if attribute_named(name) or _COLUMN_WORDS.fullmatch(loosely(name))]
    # A line of a few words is more likely a sentence than the name of a table's only column.
    others = [words_in(name) for name in names if name not in whole and (len(names) > 1 or " " not in name)]
    endings = [words[-1] for words in others if 0 < len(words) <= 3]
    count = len(whole) + sum(len(word) == 1 or bool(_COLUMN_WORDS.fullmatch(word)) for word in endings)
    return 2 * count + bool(whole) > len(names)


def _differs_in_kind(table: Sequence[tuple[str, list[str]]]) -> bool:
    """Return whether a word stands above a column of numbers, times, addresses or the like."""
    return any(
        texts and any(map(str.isalpha, name)) and not _kind(name) and all(map(_kind, texts)) for name, texts in table
    )
