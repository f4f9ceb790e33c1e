"""Steps through JSON text of any length, with about one value in memory at a time."""

import json
import re
from collections.abc import Iterator
from typing import TypeAlias, cast

from tallystick.errors import quoted
from tallystick.readers.formats.json_lines import LONGEST_LINE, KnownLines
from tallystick.readers.record import MAX_RECORD_CHARS, Record, Unreadable

MAX_DEPTH = 100
TOO_DEEP = f"the record is nested more than {MAX_DEPTH} levels deep"

# An object is a tuple of pairs, which keeps repeated keys. A number is its source text.
Members: TypeAlias = tuple[tuple[str, "Value"], ...]
Value: TypeAlias = "str | bool | list[Value] | Members | None"

DECODER = json.JSONDecoder(object_pairs_hook=tuple, parse_int=str, parse_float=str, parse_constant=str)
# Joining files leaves byte-order marks between values; RFC 7464 puts record separators there.
_NOT_SPACE = re.compile(r"[^ \t\r\n\ufeff\x1e]")
# Within this many characters of the buffer's end, a token such as -Infinity or an escape may merely be cut short, so
# the cursor reads more text before it trusts the parser's result.
_MARGIN = 16


class JsonCursor:
    """A position in a stream of JSON text.

    The `json` module parses each whole value. The cursor itself reads only the brackets, colons and commas around them.
    """

    def __init__(self, text: Iterator[str]) -> None:
        self._text = text
        self._buffer = ""
        self._at = 0
        self._discarded = 0
        self._line = 1
        self._counted_to = 0

    @property
    def offset(self) -> int:
        return self._discarded + self._at

    def line(self) -> int:
        """Return the number of the line that the cursor is on."""
        self._line += self._buffer.count("\n", self._counted_to, self._at)
        self._counted_to = self._at
        return self._line

    def peek(self) -> str:
        """Move to the next character that is not space and return it, or "" at the end."""
        while (match := _NOT_SPACE.search(self._buffer, self._at)) is None:
            self._at = len(self._buffer)
            if not self._read_more():
                return ""
        self._at = match.start()
        return match[0]

    def value(self, longest: int | None = None) -> Value:
        """Read the whole value that `peek` stopped at. If it is far longer than `longest`, stay and return None."""
        while True:
            try:
                value, end = DECODER.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                cut = error.pos + _MARGIN > len(self._buffer) or error.msg.startswith("Unterminated")
                if cut and longest is not None and len(self._buffer) - self._at > longest:
                    return None
                if not (cut and self._read_more()):
                    raise self._invalid(error) from None
            except RecursionError:
                raise Unreadable(TOO_DEEP, self.line()) from None
            else:
                if end + _MARGIN <= len(self._buffer) or not self._read_more():
                    self._at = end
                    return cast(Value, value)

    def rest_of_line(self) -> str:
        """Return the rest of the line without moving, or "" if it is too long or not yet completely in the buffer."""
        end = self._buffer.find("\n", self._at, self._at + LONGEST_LINE)
        return self._buffer[self._at : end].rstrip("\r") if end > 0 else ""

    def known_lines(self, known: KnownLines) -> Iterator[Record]:
        """Yield the records of the buffered lines by the fast path, and stop at the first line of an unknown kind."""
        self._at, self._line = yield from known.read(self._buffer, self._at, self.line())
        self._counted_to = self._at

    def items(self) -> Iterator[int]:
        """Stop at each item of the list at the cursor, and yield its number, from 1. The caller must read the item."""
        return self._entries("]")

    def members(self) -> Iterator[str]:
        """Stop at each value of the object at the cursor, and yield its key. The caller must read the value."""
        for _ in self._entries("}"):
            if self.peek() != '"':
                raise self.unexpected("a name in double quotes")
            key = str(self.value())
            self._step_over(":", "':'")
            yield key

    def unexpected(self, wanted: str) -> Unreadable:
        found = quoted(self._excerpt(self._at)) if self.peek() else "the end of the file"
        return Unreadable(f"expected {wanted}, but found {found}", self.line())

    def _entries(self, closer: str) -> Iterator[int]:
        self._at += 1
        number = 0
        while self.peek() != closer:
            if number:
                self._step_over(",", f"',' or '{closer}'")
                if self.peek() == closer:
                    raise Unreadable(f"not valid JSON: remove the comma before '{closer}'", self.line())
            number += 1
            yield number
        self._at += 1

    def _step_over(self, mark: str, wanted: str) -> None:
        if self.peek() != mark:
            raise self.unexpected(wanted)
        self._at += 1
        self.peek()

    def _read_more(self) -> bool:
        """Read more text into the buffer, and return False if there is none.

        The unread text is at least doubled, up to the record limit, so that a long value is reparsed only a few times.
        """
        unread = len(self._buffer) - self._at
        if unread > MAX_RECORD_CHARS:
            raise Unreadable(f"the record is longer than {MAX_RECORD_CHARS:,} characters", self.line())
        wanted = min(unread, MAX_RECORD_CHARS - unread)
        pieces = []
        while wanted >= 0 and (piece := next(self._text, "")):
            pieces.append(piece)
            wanted -= len(piece)
        if pieces:
            self.line()
            self._discarded += self._at
            self._buffer = "".join([self._buffer[self._at :], *pieces])
            self._at = self._counted_to = 0
        return bool(pieces)

    def _excerpt(self, start: int) -> str:
        return self._buffer[start : start + 30].partition("\n")[0]

    def _invalid(self, error: json.JSONDecodeError) -> Unreadable:
        first = self.line()
        if error.pos >= len(self._buffer):
            return Unreadable("not valid JSON: the file ends in the middle of this record", first)
        line = first + self._buffer.count("\n", self._at, error.pos)
        cause = re.sub(r"( starting)? at$", "", error.msg[0].lower() + error.msg[1:])
        excerpt = self._excerpt(error.pos)
        where = quoted(excerpt) if excerpt.strip() else "the end of the line"
        began = f", in the record that starts on line {first}" if line != first else ""
        return Unreadable(f"not valid JSON: {cause} at {where}{began}", line)
