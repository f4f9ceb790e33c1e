"""Splits streamed text into lines."""

import io
from collections.abc import Iterator

from tallystick.readers.record import MAX_RECORD_CHARS, Unreadable


class Lines:
    """The lines of a text, with their endings. It refuses an overlong row, such as an unclosed quote would cause."""

    def __init__(self, text: Iterator[str], too_long: str) -> None:
        self._text, self._too_long = text, too_long
        self.row_line = 1  # The line on which the current row starts. The consumer keeps it up to date.
        self.row_chars = 0  # This grows by whole pieces of text. The consumer resets it after each row.

    def __iter__(self) -> Iterator[str]:
        unfinished: list[str] = []
        for piece in self._text:
            if self.row_chars > MAX_RECORD_CHARS:
                raise Unreadable(self._too_long, self.row_line)
            self.row_chars += len(piece)
            unfinished.append(piece)
            if "\n" in piece or "\r" in piece:
                # `splitlines` would also break at form feeds and U+2028.
                *lines, last = io.StringIO("".join(unfinished), newline="")
                yield from lines
                unfinished = [last]  # The last line always waits, since even a final CR may be half of a CRLF.
        yield from io.StringIO("".join(unfinished), newline="")


def numbered_lines(text: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number and without its ending."""
    feed = Lines(text, f"the line is longer than {MAX_RECORD_CHARS:,} characters")
    for number, line in enumerate(feed, 1):
        feed.row_line, feed.row_chars = number + 1, 0
        # Joining files leaves byte-order marks at the start of lines.
        if (line := line.rstrip("\r\n").lstrip("\ufeff")).strip(" \t\x1a"):
            yield number, line
