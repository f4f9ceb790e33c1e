"""Decodes a file's bytes to text.

The encoding is the first of these that applies: the one that a byte-order mark states, UTF-16 or UTF-32 if the first
bytes look like it, the one given with --encoding, UTF-8, and Windows-1252 if the whole file is plausible in it.
"""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from tallystick.errors import InputError, quoted
from tallystick.readers.record import Note, Unreadable
from tallystick.readers.source import Reading, Source

# The mark of UTF-32 LE begins with that of UTF-16 LE, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    rb"PK\x03\x04|PK\x05\x06": "a damaged Excel workbook or a zip archive; save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file; save it as CSV",
    rb"BZh\d1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|\x1f\x8b": "compressed data; unpack it first",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"%PDF-": "a PDF document, not JSON, CSV or TSV",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")

_LETTER = rb"[A-Za-z\xc0-\xd6\xd8-\xf6\xf8-\xff]"
# These byte patterns are unlikely in Western European text in Windows-1252, but common in other code pages.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]"  # Unassigned.
    rb"|[\x82-\x8f\x98-\x9f\xa1-\xff]{4}"  # A word with no ASCII in it: Cyrillic, Greek, CJK.
    rb"|[\x82-\x84\x86-\x89\x94\xa1-\xa5\xaf\xb1\xb3\xb6\xb9\xbc-\xbf](?<=%b.)%b"  # A sign inside a word.
    rb"|[\x8a\x8c\x8e\x9f](?<=[a-z].)" % (_LETTER, _LETTER)  # A rare capital after a small letter.
)
_UTF_8_SEQUENCE = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}")
_EVIDENCE_BYTES = 8  # Chunks are searched with this much overlap, so that a pattern may span two of them.


class Decoder:
    """The decoder for all passes over one source. Once it has detected Windows-1252, later passes start with that."""

    def __init__(self, source: Source, encoding: str | None, note: Note) -> None:
        self._source = source
        self._encoding = encoding
        self._note = note

    def text(self, reading: Reading) -> Iterator[str]:
        """Yield the text in non-empty pieces, without its byte-order mark."""
        chunks = reading.chunks()
        head = next(chunks, b"")
        encoding = self._choose(head)
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        line, started = 1, False
        for chunk in chain([head], chunks, [b""]):
            try:
                text = decoder.decode(chunk, final=not chunk)
            except UnicodeDecodeError as error:
                if encoding or not self._is_windows_1252():
                    raise _undecodable(error, encoding, line) from None
                # The file has no UTF-8 beyond ASCII, so the text so far is right either way.
                self._encoding = encoding = "cp1252"
                self._note("encoding", "not UTF-8, so read as Windows-1252; if that is wrong, use --encoding")
                decoder = codecs.getincrementaldecoder(encoding)()
                text = decoder.decode(error.object)
            except UnicodeError as error:
                raise Unreadable(f"not {encoding} text ({error}); check --encoding", line) from None
            if text := text if started else text.lstrip("\ufeff"):
                started = True
                line += text.count("\n")
                yield text

    def _choose(self, head: bytes) -> str | None:
        """Return the encoding that the first bytes show, or else the one given or detected earlier, or else None.

        Raise Unreadable if they show that the file is not text.
        """
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        for magic, what in _OTHER_FORMATS.items():
            if re.match(magic, head):
                raise Unreadable(f"this is {what}")
        if wide := _unmarked_wide_encoding(head[:64]):
            return wide
        start = head[:4096]
        is_wide = (self._encoding or "").startswith(("utf-16", "utf-32"))
        if not is_wide and len(_CONTROL.findall(start)) > 1 + len(start) // 25:
            raise Unreadable("this is binary data, not JSON, CSV or TSV; if it is text, use --encoding")
        return self._encoding

    def _is_windows_1252(self) -> bool:
        """Return whether the whole file is free of signs of damaged UTF-8 or of another code page."""
        with self._source.open() as reading:
            tail = b""
            for chunk in reading.chunks():
                data = tail + chunk
                if not data.isascii() and (_UTF_8_SEQUENCE.search(data) or _NOT_WESTERN.search(data)):
                    return False
                tail = data[-_EVIDENCE_BYTES:]
        return True


def encoding_named(name: str) -> str:
    """Return Python's canonical name for the value of --encoding, or raise InputError."""
    try:
        # Unlike `codecs.lookup`, decoding refuses the codecs that are not for text files, such as base64.
        b"\xff".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {quoted(name)} is not known; try utf-8, utf-16, windows-1252 or shift_jis"
        ) from None
    return codecs.lookup(name).name


def _unmarked_wide_encoding(start: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 without a byte-order mark: in the right encoding, a file begins mostly with ASCII."""
    if b"\0" in start:
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = start.decode(encoding, "replace")
            if 2 * len(re.findall(r"[\t\n\r -~]", text)) > len(text):
                return encoding
    return None


def _undecodable(error: UnicodeDecodeError, encoding: str | None, line: int) -> Unreadable:
    line += error.object[: error.start].decode(encoding or "utf-8", "replace").count("\n")
    byte = f"byte 0x{error.object[error.start]:02X}"
    if encoding:
        return Unreadable(f"{byte} is not valid {encoding}; repair the file, or check --encoding", line)
    return Unreadable(
        f"{byte} is not UTF-8, and the file does not look like Windows-1252; repair it, or name "
        "its code page with --encoding (such as windows-1251, windows-1252, cp850 or gbk)",
        line,
    )
