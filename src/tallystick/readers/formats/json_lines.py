"""A fast path for JSON Lines: a line that differs from an earlier one only in its values needs no parsing.

Each kind of line gets a regular expression, with its keys and punctuation as literals and a group for each value.
Matching escapes is slower, so a pattern allows them only if the line that it was learnt from had one.
"""

import json
import re
from collections.abc import Generator, Sequence
from typing import NamedTuple

from tallystick.readers.record import Record, Shape

LONGEST_LINE = 8192

_SCALAR = r"true|false|-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][-+]?[0-9]++)?"
_TOKEN = re.compile(
    rf'(?P<key>"(?:[^"\\]|\\.)*+"\s*:)|(?P<text>"(?:[^"\\]|\\.)*+")|(?P<scalar>null|{_SCALAR})|\[\]|{{}}'
)
_PLAIN, _ESCAPE = r'[^"\\\x00-\x1f]*+', r'\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})'
_GROUPS = {"text": f'"({_PLAIN})"', "scalar": f"(?:null|({_SCALAR}))"}
_MAX_ESCAPES = 32  # For a line with more escapes, the JSON parser is faster.
# The repeat is not possessive, since Python 3.11.2 would then keep half of a malformed escape.
_GROUPS_WITH_ESCAPES = _GROUPS | {"text": f'"({_PLAIN}(?:{_ESCAPE}{_PLAIN}){{0,{_MAX_ESCAPES}}})"'}
# Compiling is slow, and lines that use ids as keys never repeat. The total length of the compiled patterns therefore
# has a budget: a fixed allowance, plus a little for each line read.
_FREE_CHARACTERS, _CHARACTERS_PER_LINE = 50_000, 3
_MAX_KINDS, _MAX_KINDS_ALIKE = 1000, 16
_DECODER = json.JSONDecoder()


class _Kind(NamedTuple):
    """One structure of line: the pattern that matches it, and the shape of its records."""

    pattern: re.Pattern[str]
    shape: Shape
    has_escapes: bool


class KnownLines:
    """A bounded cache of the kinds of line seen so far in one file."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[int, str], list[_Kind]] = {}
        self._characters = self._count = 0

    def read(self, text: str, at: int, line: int) -> Generator[Record, None, int]:
        """Yield a record for each known line from offset `at` on, and return the offset where those lines end."""
        while kind := self._kind_at(text, at):
            match, shape = kind.pattern.match, kind.shape
            values_of = _unescaped_groups if kind.has_escapes else re.Match.groups
            while found := match(text, at):
                start, at = at, found.end()
                yield Record(shape, values_of(found), at - start, line)
                line += 1
        return at

    def learn(self, text: str, record: Record) -> None:
        """Learn the kind of a line that contains exactly this record, if the budget allows."""
        escapes = text.count("\\")
        if escapes > _MAX_ESCAPES or self._characters > _FREE_CHARACTERS + _CHARACTERS_PER_LINE * record.line:
            return
        pattern = re.compile(_pattern_of(text, _GROUPS_WITH_ESCAPES if escapes else _GROUPS))
        self._characters += len(pattern.pattern)
        # The counts differ if the line has a value that `_TOKEN` misses, such as NaN or `[ ]`.
        if pattern.groups == len(record.values):
            if self._count == _MAX_KINDS:
                self._kinds, self._count = {}, 0
            self._count += 1
            similar = self._kinds.setdefault(_sketch(text), [])
            similar[:] = [_Kind(pattern, record.shape, escapes > 0), *similar[: _MAX_KINDS_ALIKE - 1]]

    def _kind_at(self, text: str, at: int) -> _Kind | None:
        if (end := text.find("\n", at, at + LONGEST_LINE)) > 0:
            for kind in self._kinds.get(_sketch(text[at:end]), ()):
                if kind.pattern.match(text, at):
                    return kind
        return None


def _sketch(line: str) -> tuple[int, str]:
    """Return a cheap key that tells most kinds apart: the count of quotes after no backslash, and the last two keys."""
    end = line.rfind('":')
    before = line.rfind('":', 0, end)
    last_keys = line[line.rfind('"', 0, before) : before] + line[line.rfind('"', 0, end) : end]
    return line.count('"') - line.count('\\"'), last_keys


def _unescaped_groups(found: re.Match[str]) -> Sequence[str | None]:
    if "\\" not in found[0]:
        return found.groups()
    return [_DECODER.raw_decode(f'"{text}"')[0] if text and "\\" in text else text for text in found.groups()]


def _pattern_of(line: str, groups: dict[str, str]) -> str:
    """Return the regular expression for lines like this one, with a group in place of each value."""
    parts: list[str] = []
    end = 0
    for token in _TOKEN.finditer(line):
        if token.lastgroup != "key":
            parts += (
                re.escape(line[end : token.start()]),
                groups.get(token.lastgroup or "", f"({re.escape(token[0])})"),
            )
            end = token.end()
    return "".join([*parts, re.escape(line[end:]), r"\r?\n"])
