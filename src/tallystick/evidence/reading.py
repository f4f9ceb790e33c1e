"""Reading an export, proof or checkpoint from a file, in bounded memory."""

import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, count, islice
from typing import IO, Any, TypeVar

import msgspec

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.notes import MAX_NOTE_BYTES, Note
from tallystick.schemes import canonical_json

# The limit is in characters. It leaves room for the largest event with every character written as an escape.
MAX_LINE = 64 << 20

Line = tuple[int, bytes]  # Its number in the file, and its text in UTF-8.
Model = TypeVar("Model")


class DocumentReader:
    """A reader of a file that has one JSON value and then one entry a line. Call `first`, and then `rest`.

    It accepts what shells and editors make of such a file: a byte-order mark, UTF-16, CRLF and blank lines.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._lines = _text_lines(stream)

    def first(self) -> Any:
        """Return the first JSON value, or raise InputError. If the first line is `{`, the value is the whole file."""
        text = ""
        try:
            _, text = next(self._lines, (0, ""))
            if not text:
                raise InputError("the file is empty")
            if text.strip() == "{":  # A proof or checkpoint that somebody has indented.
                parts, size = [text], len(text)
                for _, line in self._lines:
                    parts.append(line)
                    if (size := size + len(line)) > MAX_LINE:
                        raise InputError(f"the document has more than {MAX_LINE:,} characters")
                text = "".join(parts)
            return canonical_json.decode(text)
        except (canonical_json.CanonicalJSONError, VerificationError) as error:
            raise InputError(f"this is not a Tallystick export, proof or checkpoint: {error}") from None

    def note(self) -> str | None:
        """Return the file's text if it is a signed note. Otherwise return None, and leave the file for `first`.

        A note is recognised by its second line, which is a number. Its form is checked, but not its signatures.
        """
        try:
            start = list(islice(self._lines, 2))
            self._lines = chain(start, self._lines)
            if len(start) < 2 or not re.fullmatch(r"\s*[0-9]+\s*", start[1][1]):
                return None
            note, previous = "", start[0][0]
            for number, line in self._lines:
                # `_text_lines` skips blank lines, so a gap in the numbers marks the one before the signatures.
                note += "\n" * (number > previous + 1) + line.strip(" \t\n") + "\n"
                previous = number
                if len(note) > MAX_NOTE_BYTES:
                    break
        except VerificationError as error:
            raise InputError(str(error)) from None
        Note.parse(note).head()
        return note

    def rest(self) -> Iterator[Line]:
        """Return the remaining lines, not yet parsed."""
        return ((number, line.encode("utf-8", "surrogatepass")) for number, line in self._lines)


def parse_lines(lines: Iterable[Line], model: type[Model], start: int | None = None) -> Iterator[Model]:
    """Parse each line as a `model`, or raise VerificationError.

    If `start` is given, it is the index of the first line's entry, and an error names the entry at fault.
    """
    decode, encode = msgspec.json.Decoder(model).decode, msgspec.json.Encoder().encode
    for position, (number, line) in enumerate(lines, start or 0):
        data = line.strip(b" \t\r\n")
        try:
            parsed = decode(data)
            # Duplicate keys must be refused: msgspec keeps the last of them, and another reader may show the first.
            # msgspec also writes the shortest JSON there is, so a line with a duplicate is longer than its
            # re-encoding. Any longer line goes through our own strict parser too, which refuses duplicates.
            if len(data) != len(encode(parsed)):
                canonical_json.decode(data)
        except (msgspec.DecodeError, ValueError) as error:
            reason = f"line {number} is malformed or cut short: {quoted(str(error))}"
            raise VerificationError(reason, None if start is None else position) from None
        yield parsed


def _text_lines(stream: IO[bytes]) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number. Bytes that are not valid UTF-8 become lone surrogates."""
    start = stream.read(2)
    utf16 = start in (b"\xff\xfe", b"\xfe\xff")  # What `>` writes in Windows PowerShell.
    raw = io.BufferedReader(_Rejoined(start, stream), 1 << 16)
    errors = "surrogatepass" if utf16 else "surrogateescape"
    with io.TextIOWrapper(raw, "utf-16" if utf16 else "utf-8-sig", errors) as text:
        for number in count(1):
            try:
                line = text.readline(MAX_LINE + 1)
            except UnicodeError:
                raise VerificationError(f"the file is cut short at line {number}") from None
            if not line:
                return
            if len(line) > MAX_LINE:
                raise InputError(f"line {number} has more than {MAX_LINE:,} characters")
            if not line.isspace():
                yield number, line


class _Rejoined(io.RawIOBase):
    """A stream that gives the bytes already read from `stream`, and then the rest. Closing it leaves `stream` open."""

    def __init__(self, start: bytes, stream: IO[bytes]) -> None:
        self._start, self._stream = start, stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._start = self._start + self._stream.read(len(buffer) - len(self._start)), b""
        buffer[: len(data)] = data
        return len(data)
