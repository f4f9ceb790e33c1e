"""A fast path for JSON Lines: a line that differs from an earlier one only in its values needs no parsing.

Each kind of line gets a regular expression, with its keys and punctuation as literals and a group for each value.
Matching escapes is slower, so a pattern allows them only if the line that it was learnt from had one. Compiling is slow
too, so lines that differ only in some keys share a pattern, which has a group for each of those keys as well.
"""

import json
import re
from collections.abc import Callable, Generator, Sequence
from operator import itemgetter
from typing import Any

from tallystick.readers.record import Record, Shape

LONGEST_LINE = 8192

_SCALAR = r"true|false|-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][-+]?[0-9]++)?"
_TOKEN = re.compile(
    rf'(?P<key>"(?:[^"\\]|\\.)*+")(?=\s*:)|(?P<text>"(?:[^"\\]|\\.)*+")|(?P<scalar>null|{_SCALAR})|\[\]|{{}}'
)
_PLAIN, _ESCAPE = r'[^"\\\x00-\x1f]*+', r'\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})'
_GROUPS = {"text": f'"({_PLAIN})"', "scalar": f"(?:null|({_SCALAR}))"}
_MAX_ESCAPES = 32  # For a line with more escapes, the JSON parser is faster.
# The repeat is not possessive, since Python 3.11.2 would then keep half of a malformed escape.
_GROUPS_WITH_ESCAPES = _GROUPS | {"text": f'"({_PLAIN}(?:{_ESCAPE}{_PLAIN}){{0,{_MAX_ESCAPES}}})"'}
# Lines that use ids as keys never repeat. Learning therefore has a budget, counted in characters of patterns to
# compile: a fixed allowance, plus a little for each line read.
_FREE_CHARACTERS, _CHARACTERS_PER_LINE = 50_000, 3
_CHARACTERS_PER_SHAPE = 16
_MAX_SHAPES, _MAX_KINDS_ALIKE = 1000, 16
_DECODER = json.JSONDecoder()


class _Kind:
    """One structure of line: the pattern that matches it, and the shape of its records by the keys that vary."""

    def __init__(self, frame: Sequence[str], keys: Sequence[str | None], *, has_escapes: bool) -> None:
        """`frame` has the patterns around the keys. None stands for a key that varies."""
        wanted = [f'"(?P<key{n}>{_PLAIN})"' if key is None else re.escape(key) for n, key in enumerate(keys)]
        self.pattern = re.compile("".join(map(str.__add__, frame, [*wanted, ""])))
        self.keys, self.shapes = keys, dict[Sequence[str | None], Shape]()
        self.groups_of = _unescaped_groups if has_escapes else re.Match.groups
        places = [number - 1 for number in self.pattern.groupindex.values()]
        self.keys_in = _picker(places)
        self.values_in = _picker([place for place in range(self.pattern.groups) if place not in places])

    def knows(self, text: str, at: int) -> bool:
        found = self.pattern.match(text, at)
        return found is not None and self.keys_in(found.groups()) in self.shapes


class KnownLines:
    """A bounded cache of the kinds of line seen so far in one file."""

    def __init__(self) -> None:
        self._by_sketch: dict[tuple[int, str], list[_Kind]] = {}
        self._by_frame: dict[tuple[str, ...], _Kind] = {}
        self._characters = self._count = 0

    def read(self, text: str, at: int, line: int) -> Generator[Record, None, tuple[int, int]]:
        """Yield a record for each known line from offset `at` on, and return the offset and line after those."""
        while kind := self._kind_at(text, at):
            match, groups_of, only_shape = kind.pattern.match, kind.groups_of, kind.shapes.get(())
            values_in, keys_in, shape_for = kind.values_in, kind.keys_in, kind.shapes.get
            while found := match(text, at):
                values, shape = groups_of(found), only_shape
                if shape is None:
                    values, shape = values_in(values), shape_for(keys_in(values))
                    if shape is None:
                        break
                start, at = at, found.end()
                yield Record(shape, values, at - start, line)
                line += 1
        return at, line

    def learn(self, text: str, record: Record) -> None:
        """Learn the kind and the shape of a line that contains exactly this record, if the budget allows."""
        escapes = text.count("\\")
        if escapes > _MAX_ESCAPES or self._characters > _FREE_CHARACTERS + _CHARACTERS_PER_LINE * record.line:
            return
        if self._count == _MAX_SHAPES:
            self._by_sketch, self._by_frame, self._count = {}, {}, 0
        self._count, self._characters = self._count + 1, self._characters + _CHARACTERS_PER_SHAPE
        kind = self._kind_of(text, has_escapes=escapes > 0)
        found = kind.pattern.match(text + "\n")
        # The counts differ if the line has a value that `_TOKEN` misses, such as NaN or `[ ]`.
        if found and len(kind.values_in(found.groups())) == len(record.values):
            kind.shapes[kind.keys_in(found.groups())] = record.shape
            similar = self._by_sketch.setdefault(_sketch(text), [])
            similar[:] = [kind, *(other for other in similar if other.shapes and other is not kind)][:_MAX_KINDS_ALIKE]

    def _kind_of(self, line: str, *, has_escapes: bool) -> _Kind:
        """Return the kind that has the line's frame. If other keys would have to vary, a new one takes its place."""
        frame, keys = _take_apart(line, _GROUPS_WITH_ESCAPES if has_escapes else _GROUPS)
        if kind := self._by_frame.get(frame):
            keys = [key if key == earlier else None for key, earlier in zip(keys, kind.keys, strict=True)]
            if keys == kind.keys:
                return kind
            kind.shapes.clear()
        kind = self._by_frame[frame] = _Kind(frame, keys, has_escapes=has_escapes)
        self._characters += len(kind.pattern.pattern)
        return kind

    def _kind_at(self, text: str, at: int) -> _Kind | None:
        if (end := text.find("\n", at, at + LONGEST_LINE)) > 0:
            for kind in self._by_sketch.get(_sketch(text[at:end]), ()):
                if kind.knows(text, at):
                    return kind
        return None


def _picker(places: list[int]) -> Callable[[Sequence[Any]], Sequence[Any]]:
    """Return a function that takes the items at these places from a tuple, as a tuple however few they are."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _sketch(line: str) -> tuple[int, str]:
    """Return a cheap key that tells most kinds apart: the count of quotes after no backslash, and the last two keys."""
    end = line.rfind('":')
    before = line.rfind('":', 0, end)
    last_keys = line[line.rfind('"', 0, before) : before] + line[line.rfind('"', 0, end) : end]
    return line.count('"') - line.count('\\"'), last_keys


def _unescaped_groups(found: re.Match[str]) -> Sequence[str | None]:
    if "\\" not in found[0]:
        return found.groups()
    return tuple([_DECODER.raw_decode(f'"{text}"')[0] if text and "\\" in text else text for text in found.groups()])


def _take_apart(line: str, groups: dict[str, str]) -> tuple[tuple[str, ...], list[str | None]]:
    """Return the patterns around the line's keys, with a group in place of each value, and those keys.

    A key with an escape stays in the patterns, so it never varies.
    """
    frame, keys, end = [""], list[str | None](), 0
    for token in _TOKEN.finditer(line):
        if token.lastgroup == "key" and "\\" in token[0]:
            continue
        frame[-1] += re.escape(line[end : token.start()])
        if token.lastgroup == "key":
            keys.append(token[0])
            frame.append("")
        else:
            frame[-1] += groups.get(token.lastgroup or "", f"({re.escape(token[0])})")
        end = token.end()
    frame[-1] += re.escape(line[end:]) + r"\r?\n"
    return tuple(frame), keys
