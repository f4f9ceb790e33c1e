"""Reads records from CSV and TSV."""

import csv
import io
from collections.abc import Iterator
from itertools import chain

from tallystick.model.events import MAX_ATTRIBUTES
from tallystick.readers.formats.retraced_csv import retraced_header, unpack
from tallystick.readers.formats.table_layout import Layout, find_layout
from tallystick.readers.mapping.columns import Columns
from tallystick.readers.record import MAX_RECORD_CHARS, Note, Record, Shape, Unreadable, listed

_SAMPLE_LINES = 100
_SAMPLE_CHARS = 1 << 20
_QUOTING_ADVICE = 'put the whole value in quotes, and write each quote inside it as ""'


class _Lines:
    """The lines of a text, for `csv.reader`. It refuses an overlong row, such as an unclosed quote would cause."""

    def __init__(self, text: Iterator[str]) -> None:
        self._text = text
        self.row_line = 1  # The line on which the current row starts. The consumer keeps it up to date.
        self.row_chars = 0  # This grows by whole pieces of text. The consumer resets it after each row.

    def __iter__(self) -> Iterator[str]:
        unfinished: list[str] = []
        for piece in self._text:
            if self.row_chars > MAX_RECORD_CHARS:
                raise Unreadable(_too_long(), self.row_line)
            self.row_chars += len(piece)
            unfinished.append(piece)
            if "\n" in piece or "\r" in piece:
                # `splitlines` would also break at form feeds and U+2028.
                *lines, last = io.StringIO("".join(unfinished), newline="")
                yield from lines
                unfinished = [last]  # The last line always waits, since even a final CR may be half of a CRLF.
        yield from io.StringIO("".join(unfinished), newline="")


def read_table(text: Iterator[str], columns: Columns, note: Note) -> Iterator[Record]:
    """Yield a record for each non-empty row below the header."""
    # The csv module has one field size limit for the whole process, so it is only ever raised here.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_CHARS))
    feed = _Lines(text)
    lines = iter(feed)
    blank_lines, sample = _take_sample(lines, feed)
    if not sample:
        return
    layout = find_layout(sample, columns)
    _note_layout(layout, note)
    above = blank_lines + layout.lines_above
    reader = layout.rows(chain(sample[layout.lines_above :], lines))
    feed.row_line = above + 1
    try:
        header = next(reader, None)
        if header is None:
            return
        if len(header) > MAX_ATTRIBUTES:
            raise Unreadable(f"the header has more than {MAX_ATTRIBUTES:,} columns", feed.row_line)
        shape = Shape(tuple(cell.strip() or f"column_{number}" for number, cell in enumerate(header, 1)))
        if retraced := retraced_header(shape):
            shape = retraced
            note("retraced", "read as Retraced's export, with its id and received time under 'metadata.retraced_'")
            if "actor_id" not in shape.columns:
                note("actors", "Retraced exports no actor ids, which `erase --actor` needs; its GraphQL API has them")
        else:
            columns.check_header(shape, feed.row_line)
        feed.row_line = above + reader.line_num + 1
        header_size = len("".join(header))  # Each event will contain the names too.
        for cells in reader:
            line, feed.row_line, feed.row_chars = feed.row_line, above + reader.line_num + 1, 0
            if not any(map(str.strip, cells)):
                continue
            if cells[-1] == header[-1] and [cells[0].lstrip("\ufeff"), *cells[1:]] == header:
                note("header", f"skipped the header where it is repeated, first on line {line}")
                continue
            if len(cells) != len(header):
                cells = _fitted(cells, header, line)
            record = Record(shape, [cell or None for cell in cells], header_size + len("".join(cells)), line)
            yield unpack(record, columns) if retraced else record
    except csv.Error as error:
        raise Unreadable(_explain(error), feed.row_line) from None


def _take_sample(lines: Iterator[str], feed: _Lines) -> tuple[int, list[str]]:
    """Return the number of blank lines at the start of the file, and the first lines after them."""
    blank_lines = size = 0
    sample: list[str] = []
    for line in lines:
        feed.row_line, feed.row_chars = feed.row_line + 1, 0
        if not sample and not line.strip(" ,;\t\r\n"):
            blank_lines += 1
            continue
        sample.append(line)
        size += len(line)
        if len(sample) == _SAMPLE_LINES or size > _SAMPLE_CHARS:
            break
    return blank_lines, sample


def _note_layout(layout: Layout, note: Note) -> None:
    if layout.titles:
        note("titles", f"skipped what stands above the header: {listed(layout.titles, 3)}")
    if layout.spaced:
        note("spaces", f"read the spaces after each {layout.delimiter!r} as part of the separator")
    if not layout.quoting:
        note("quotes", "read quote marks as part of the values")


def _fitted(cells: list[str], header: list[str], line: int) -> list[str]:
    """Pad or trim a row to the header's width, if the difference is only stray delimiters at the end of either."""
    width = len(header)
    counts = f"the row has {len(cells)} {'cell' if len(cells) == 1 else 'cells'}, but the header has {width}"
    if any(map(str.strip, cells[width:])):
        raise Unreadable(f"{counts}; a value that holds the separator must be in quotes", line)
    if any(map(str.strip, header[len(cells) :])):
        raise Unreadable(f"{counts}; complete or remove the row {listed(cells, 3)}", line)
    return (cells + [""] * width)[:width]


def _explain(error: csv.Error) -> str:
    if "end of data" in str(error):
        return f"a quote opens in this row and never closes; {_QUOTING_ADVICE}"
    if "field limit" in str(error):
        return _too_long()
    return f"text follows a closing quote in this row; {_QUOTING_ADVICE}"


def _too_long() -> str:
    return f"the row is longer than {MAX_RECORD_CHARS:,} characters; is a quote left open?"
