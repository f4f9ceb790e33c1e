"""Opens up records as a preset asks: JSON inside a value, a list of events inside a record, and lists of pairs."""

import json
import marshal
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from tallystick.errors import quoted
from tallystick.model.events import MAX_ATTRIBUTES
from tallystick.readers.formats.json_cursor import DECODER, TOO_DEEP, JsonCursor, Members, Value
from tallystick.readers.formats.json_records import record_of
from tallystick.readers.mapping.names import loosely
from tallystick.readers.record import MAX_RECORD_CHARS, Note, Record, Unreadable

# An object with more characters than this is not parsed at once. The elements of its list wait in a temporary file,
# since the values that they inherit may come after them.
_LARGE = 1 << 20
_KEYS = ("key", "name", "Key", "Name")
_TYPED = re.compile(
    r"(?:string|bool|int|double|bytes|array|kvlist|multi|multiInt|message|multiMessage)?[vV]alues?|parameter"
)


@dataclass(frozen=True)
class _Waiting:
    """The elements of a list, in a temporary file."""

    file: IO[bytes]
    start: int
    count: int

    def __iter__(self) -> Iterator[Value]:
        self.file.seek(self.start)
        for _ in range(self.count):
            yield marshal.loads(self.file.read(int.from_bytes(self.file.read(8))))


class Reshaper:
    """The `json`, `each` and `pairs` of a preset, applied to one file's records."""

    def __init__(
        self, cells: Iterable[str], each: str | None, pairs: Iterable[str], note: Note, *, is_batch: bool = False
    ) -> None:
        """With `is_batch`, a record whose list is empty is no event, since it is only a container."""
        self._cells = frozenset(map(loosely, cells))
        self.each = each.split(".") if each else []
        self._pairs: dict[str, Any] = {}  # A tree of the paths' keys.
        for path in pairs:
            place = self._pairs
            for key in path.split("."):
                place = place.setdefault(key, {})
        self._is_batch, self._note = is_batch, note
        self.splits = bool(self.each or self._pairs)
        self._is_cell = lru_cache(maxsize=4096)(lambda name: loosely(name) in self._cells)

    def split(self, cursor: JsonCursor, number: int | None) -> Iterator[Record]:
        """Yield the records that the JSON object at the cursor gives."""
        line = cursor.line()
        members = cursor.value(_LARGE if self.each else None)
        if isinstance(members, tuple):
            yield from self._records(members, line, number)
            return
        try:
            with SpooledTemporaryFile(_LARGE) as file:
                yield from self._records(_Walk(cursor, file).members(self.each), line, number)
        except OSError as error:
            raise Unreadable(f"cannot copy it to the temporary folder (TMPDIR): {error}", line) from None

    def with_cells_opened(self, records: Iterator[Record]) -> Iterator[Record]:
        """Replace the JSON in the records' cells by its members."""
        if not self._cells:
            yield from records
            return
        for record in records:
            if not any(map(self._is_cell, record.shape.columns)):
                yield record
                continue
            pairs = zip(record.shape.columns, record.values, strict=True)
            members = tuple(
                (name, self._opened(name, text, record.line) if text and self._is_cell(name) else text)
                for name, text in pairs
            )
            yield from self._records(members, record.line, record.number)

    def _opened(self, name: str, text: str, line: int) -> Value:
        """Return the object or list that a text spells, even if it was encoded twice. Any other text stays as it is."""
        try:
            value = DECODER.decode(text)
            if isinstance(value, str):
                value = DECODER.decode(value)
        except json.JSONDecodeError:
            if text.lstrip().startswith("{"):
                self._note("cell", f"kept {quoted(name)} as one text where it is not valid JSON, first on line {line}")
            return text
        except RecursionError:
            raise Unreadable(TOO_DEEP, line) from None
        return value if isinstance(value, tuple | list) else text

    def _records(self, members: Members, line: int, number: int | None) -> Iterator[Record]:
        try:
            for each in self._spread(members, self.each) if self.splits else [members]:
                yield record_of(each, line, number)
        except RecursionError:
            raise Unreadable(TOO_DEEP, line) from None

    def _spread(self, members: Members, path: Sequence[str]) -> Iterator[Members]:
        """Yield the members of each element at the path, followed by those that it inherits."""
        members = _paired(members, self._pairs)
        place = next((n for n, (key, _) in enumerate(members) if key == path[0]), None) if path else None
        value: Value | _Waiting = None if place is None else members[place][1]
        if place is None or not value or not isinstance(value, list | tuple | _Waiting):
            if not (path and self._is_batch):
                yield members
            return
        inherited = members[:place] + members[place + 1 :]
        keys = {key for key, _ in inherited}
        for element in [value] if isinstance(value, tuple) else value:
            for own in self._spread(element if isinstance(element, tuple) else ((path[0], element),), path[1:]):
                if taken := keys.intersection([key for key, _ in own]):
                    yield own + tuple((f"parent.{key}" if key in taken else key, one) for key, one in inherited)
                else:
                    yield own + inherited


class _Walk:
    """Reads one large object, and puts the elements of its innermost lists aside."""

    def __init__(self, cursor: JsonCursor, file: IO[bytes]) -> None:
        self._cursor, self._file = cursor, file
        self._limit = cursor.offset + MAX_RECORD_CHARS  # It grows by the length of all that is put aside.

    def members(self, path: Sequence[str]) -> Members:
        members: list[tuple[str, Any]] = []
        for key in self._cursor.members():
            members.append((key, self._along(path[1:]) if key == path[0] else self._cursor.value()))
            self._check(len(members))
        return tuple(members)

    def _along(self, rest: Sequence[str]) -> Any:
        cursor = self._cursor
        if cursor.peek() != "[":
            return self.members(rest) if rest and cursor.peek() == "{" else cursor.value()
        if rest:
            elements = []
            for number in cursor.items():
                elements.append(self.members(rest) if cursor.peek() == "{" else cursor.value())
                self._check(number)
            return elements
        start, offset, count = self._file.tell(), cursor.offset, 0
        for _ in cursor.items():
            try:
                data = marshal.dumps(cursor.value())
            except Unreadable:
                raise
            except ValueError:
                raise Unreadable(TOO_DEEP, cursor.line()) from None
            self._file.write(len(data).to_bytes(8) + data)
            count += 1
        self._limit += cursor.offset - offset
        return _Waiting(self._file, start, count) if count else []

    def _check(self, count: int) -> None:
        if count > MAX_ATTRIBUTES or self._cursor.offset > self._limit:
            raise Unreadable(
                f"apart from its events, the record has more than {MAX_ATTRIBUTES:,} values "
                f"or {MAX_RECORD_CHARS:,} characters",
                self._cursor.line(),
            )


def _paired(members: Members, paths: dict[str, Any]) -> Members:
    """Return the members with each list of pairs at one of the paths turned into an object."""
    if not paths:
        return members
    return tuple(
        (key, value)
        if (below := paths.get(key)) is None
        else (key, _paired(value, below) if below and isinstance(value, tuple) else _plain(value))
        for key, value in members
    )


def _plain(value: Value) -> Value:
    """Turn `[{"key": "a", "value": {"intValue": 1}}]` into `{"a": 1}`, at any depth. Anything else stays."""
    while isinstance(value, tuple) and len(value) == 1 and _is_typed(value[0][0]):
        value = value[0][1]
    if not isinstance(value, list) or not value:
        return value
    pairs: list[tuple[str, Value]] = []
    for element in value:
        if not (isinstance(element, tuple) and len(element) in (1, 2)):
            break
        (name, key), *rest = element if element[0][0] in _KEYS else element[::-1]
        if name not in _KEYS or not isinstance(key, str):
            break
        pairs.append((key, _plain(tuple(rest)) if rest else ""))
    else:
        return tuple(pairs)
    return list(map(_plain, value))


@lru_cache(maxsize=256)
def _is_typed(key: str) -> bool:
    return bool(_TYPED.fullmatch(key))
