"""Records from CSV and TSV."""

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
    """Splits text into lines, and refuses to feed one row without end."""

    def __init__(self, text: Iterator[str]) -> None:
        self._text = text
        self.row_line = 1
        self.row_chars = 0  # Counted by the piece; whoever takes a row sets it back to 0.

    def __iter__(self) -> Iterator[str]:
        unfinished: list[str] = []
        for piece in self._text:
            if self.row_chars > MAX_RECORD_CHARS:
                raise Unreadable(_too_long(), self.row_line)
            self.row_chars += len(piece)
            unfinished.append(piece)
            if "\n" in piece or "\r" in piece:
                # Not `splitlines`, which also breaks at form feeds and U+2028.
                *lines, last = io.StringIO("".join(unfinished), newline="")
                yield from lines
                unfinished = [last]  # Even a last CR may be half of a CRLF.
        yield from io.StringIO("".join(unfinished), newline="")


def read_table(text: Iterator[str], columns: Columns, note: Note) -> Iterator[Record]:
    """Each row below the header that is not empty."""
    # The csv module has only this limit for the whole process, so it is raised and never lowered.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_CHARS))
    feed = _Lines(text)
    lines = iter(feed)
    blank_lines, sample = _take_sample(lines, feed)
    if not sample:
        return
    layout = find_layout(sample, columns)
    _tell(layout, note)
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
        if packed := retraced_header(shape):
            shape = packed
            note("retraced", "read as Retraced's export, with its id and received time under 'metadata.retraced_'")
            if "actor_id" not in shape.columns:
                note("actors", "Retraced exports no actor ids, which `erase --actor` needs; its GraphQL API has them")
        else:
            columns.check_header(shape, feed.row_line)
        feed.row_line = above + reader.line_num + 1
        header_size = len("".join(header))  # Each event will hold the names too.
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
            yield unpack(record, columns) if packed else record
    except csv.Error as error:
        raise Unreadable(_explain(error), feed.row_line) from None


def _take_sample(lines: Iterator[str], feed: _Lines) -> tuple[int, list[str]]:
    """How many blank lines the file starts with, and the first lines after them."""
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


def _tell(layout: Layout, note: Note) -> None:
    if layout.titles:
        note("titles", f"skipped what stands above the header: {listed(layout.titles, 3)}")
    if layout.spaced:
        note("spaces", f"read the spaces after each {layout.delimiter!r} as part of the separator")
    if not layout.quoting:
        note("quotes", "read quote marks as part of the values")


def _fitted(cells: list[str], header: list[str], line: int) -> list[str]:
    """Forgive stray delimiters at the end of the row or the header, and no other difference."""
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
