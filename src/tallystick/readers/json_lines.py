"""A short cut through JSON Lines: a line that differs from an earlier one only in its values needs no parsing.

Each kind of line gets a regular expression, which has its keys and punctuation as they are and a group for each
value. A line with an escape in a value fits none, and is left to the parser.
"""

import re
from collections.abc import Generator
from typing import NamedTuple

from tallystick.readers.records import Record, Shape

LONGEST_LINE = 8192

_SCALAR = r"true|false|-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][-+]?[0-9]++)?"
_TOKEN = re.compile(
    rf'(?P<key>"(?:[^"\\]|\\.)*+"\s*:)|(?P<text>"(?:[^"\\]|\\.)*+")|(?P<scalar>null|{_SCALAR})|\[\]|{{}}'
)
_GROUPS = {"text": r'"([^"\\\x00-\x1f]*+)"', "scalar": rf"(?:null|({_SCALAR}))"}
# Compiling is slow, and lines that use ids as keys never repeat. So only a small part of a file is learnt from.
_FREE_CHARACTERS, _CHARACTERS_PER_LINE = 30_000, 2
_MAX_KINDS, _MAX_KINDS_ALIKE = 1000, 16


class _Kind(NamedTuple):
    pattern: re.Pattern[str]
    shape: Shape


class KnownLines:
    def __init__(self) -> None:
        self._kinds: dict[tuple[int, str], list[_Kind]] = {}
        self._characters = self._count = 0

    def read(self, text: str, at: int, line: int) -> Generator[Record, None, int]:
        """The records from that offset on, for as long as their lines are known. Returns where that ends."""
        while kind := self._kind_at(text, at):
            match, shape = kind.pattern.match, kind.shape
            while found := match(text, at):
                start, at = at, found.end()
                yield Record(shape, found.groups(), at - start, line)
                line += 1
        return at

    def learn(self, text: str, record: Record) -> None:
        """From a line that holds exactly this record."""
        if "\\" in text or self._characters > _FREE_CHARACTERS + _CHARACTERS_PER_LINE * record.line:
            return
        self._characters += len(text)
        pattern = re.compile(_pattern_of(text))
        if pattern.groups == len(record.values):  # Not so with NaN, or an empty list with a space in it.
            if self._count == _MAX_KINDS:
                self._kinds, self._count = {}, 0
            self._count += 1
            alike = self._kinds.setdefault(_sketch(text), [])
            alike[:] = [_Kind(pattern, record.shape), *alike[: _MAX_KINDS_ALIKE - 1]]

    def _kind_at(self, text: str, at: int) -> _Kind | None:
        if (end := text.find("\n", at, at + LONGEST_LINE)) > 0:
            for kind in self._kinds.get(_sketch(text[at:end]), ()):
                if kind.pattern.match(text, at):
                    return kind
        return None


def _sketch(line: str) -> tuple[int, str]:
    """What quickly tells most kinds apart: the number of quotes, and the last key."""
    end = line.rfind('":')
    return line.count('"'), line[line.rfind('"', 0, end) : end]


def _pattern_of(line: str) -> str:
    parts: list[str] = []
    end = 0
    for token in _TOKEN.finditer(line):
        if token.lastgroup != "key":
            parts += (
                re.escape(line[end : token.start()]),
                _GROUPS.get(token.lastgroup or "", f"({re.escape(token[0])})"),
            )
            end = token.end()
    return "".join([*parts, re.escape(line[end:]), r"\r?\n"])
