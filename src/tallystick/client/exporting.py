"""Writes a downloaded export to a file, and checks that it arrived whole."""

from typing import IO, Any

import httpx
import msgspec

from tallystick.client.answers import MALFORMED, read_evidence
from tallystick.client.errors import RequestFailed
from tallystick.errors import VerificationError, check_export_file
from tallystick.evidence.documents import Consistency
from tallystick.evidence.entries import Count

_MAX_HEADER_BYTES = 16 << 20


class _Covered(msgspec.Struct):
    """The member of a checkpoint that says how many entries a full export has."""

    size: Count


class _Counted(msgspec.Struct):
    """The member of a group statement that says how many entries a group's export has."""

    count: Count


class Header(msgspec.Struct):
    """The first line of a JSON Lines export. Only a group's export has a `statement`."""

    checkpoint: dict[str, Any]
    statement: _Counted | None = None
    consistency: Consistency | None = None


class Download:
    """A `Sink` that writes an export to a file, and keeps its first line and line count to detect truncation."""

    def __init__(self, file: IO[bytes]) -> None:
        check_export_file(file)
        self._file = file
        self._start = bytearray()  # The first chunks, up to the one in which the header line ends.
        self._lines = 0
        self._ends_in_newline = False

    @property
    def is_untouched(self) -> bool:
        return not self._start

    def write(self, chunk: bytes) -> None:
        if not self._lines and len(self._start) < _MAX_HEADER_BYTES:
            self._start += chunk
        self._lines += chunk.count(b"\n")
        self._ends_in_newline = chunk.endswith(b"\n") if chunk else self._ends_in_newline
        self._file.write(chunk)

    def finish_csv(self, response: httpx.Response) -> None:
        """Check that a CSV export is complete. It states no row count, so only HTTP's framing can show that."""
        self._check_ending(response, "text/csv")
        if not _marks_its_end(response):
            raise RequestFailed("the export may be cut short: it came without a length or chunks, which a CSV needs")

    def finish_jsonl(self, response: httpx.Response, *, is_of_a_period: bool) -> Header:
        """Check that a JSON Lines export has as many entries as its header states, and return the header."""
        self._check_ending(response, "application/jsonl")
        try:
            header = msgspec.json.decode(self._start.partition(b"\n")[0], type=Header)
        except MALFORMED:
            raise RequestFailed("the answer does not begin as an export does") from None
        if is_of_a_period:  # It states no count either.
            if not _marks_its_end(response):
                raise RequestFailed("the export may be cut short: it came without a length or chunks")
            return header
        due = header.statement.count if header.statement else read_evidence(header.checkpoint, _Covered).size
        if self._lines - 1 != due:
            # If HTTP's framing shows that the whole body arrived, the server is at fault and not the connection.
            failure = VerificationError if _marks_its_end(response) else RequestFailed
            raise failure(f"the export is cut short or altered: it holds {self._lines - 1:,} entries of {due:,}")
        return header

    def _check_ending(self, response: httpx.Response, media_type: str) -> None:
        if not response.headers.get("content-type", "").startswith(media_type):
            raise RequestFailed("the answer is not an export")
        if not self._ends_in_newline:
            raise RequestFailed("the export was cut short within a line")


def _marks_its_end(response: httpx.Response) -> bool:
    """Return whether HTTP's framing marks the body's end. If not, a broken connection looks like a complete body."""
    headers = response.headers
    return "content-length" in headers or "transfer-encoding" in headers
