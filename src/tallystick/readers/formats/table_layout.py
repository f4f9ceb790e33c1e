"""Works out from a table's first lines how it is written, and which row is its header."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import mode
from typing import NamedTuple, Protocol

from tallystick.model.events import MAX_ATTRIBUTES
from tallystick.readers.mapping.columns import NO_FIT, Columns, Fit

_DELIMITERS = ",;\t|"
_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?[,;\t]*\s*', re.IGNORECASE)


class Rows(Protocol):
    """The type of the object that `csv.reader` returns."""

    @property
    def line_num(self) -> int: ...
    def __iter__(self) -> Iterator[list[str]]: ...
    def __next__(self) -> list[str]: ...


@dataclass(frozen=True)
class Layout:
    """How a table is written: its delimiter, its quoting, and the lines above its header."""

    delimiter: str
    lines_above: int = 0
    titles: tuple[str, ...] = ()
    spaced: bool = False  # A space follows every delimiter.
    quoting: bool = True

    def rows(self, lines: Iterable[str], *, strict: bool = True) -> Rows:
        return csv.reader(
            lines,
            delimiter=self.delimiter,
            skipinitialspace=self.spaced,
            quoting=csv.QUOTE_MINIMAL if self.quoting else csv.QUOTE_NONE,
            strict=strict,
        )


class _Row(NamedTuple):
    """A row of the sample that is not blank."""

    cells: list[str]
    filled: list[int]  # The positions of the cells that are not blank.
    lines_above: int
    after_gap: bool  # The row before it is blank.


def find_layout(sample: list[str], columns: Columns, width: int | None = None) -> Layout:
    """Return the layout under which these lines have the wanted columns and, among equals, the most regular rows.

    With `width`, the table needs no header, and the layout is the one that gives most rows that many cells.
    """
    delimiters, start = _DELIMITERS, 0
    if stated := _SEP_LINE.fullmatch(sample[0]):
        delimiters, start = stated[1], 1
    if width is None:
        trials = [_try_delimiter(delimiter, sample, start, columns) for delimiter in delimiters]
        _, layout = max(trials, key=lambda trial: trial[0])
    else:
        layouts = [Layout(delimiter, start) for delimiter in delimiters]
        layout = max(layouts, key=lambda one: sum(len(row.cells) == width for row in _filled_rows(one, sample, start)))
    table = sample[layout.lines_above :]
    return replace(layout, spaced=_is_spaced(layout, table), quoting=not _has_plain_quotes(layout, table))


def first_rows(layout: Layout, sample: list[str]) -> list[list[str]]:
    """Return the sample's rows that are not blank, from the header on."""
    return [row.cells for row in _filled_rows(layout, sample, layout.lines_above)]


def find_header(rows: list[list[str]], columns: Columns) -> int:
    """Return the position of the header among rows that are already split into cells, of which some is not blank."""
    filled = [[position for position, cell in enumerate(cells) if cell.strip()] for cells in rows]
    found = [_Row(rows[n], filled[n], n, n > 0 and not filled[n - 1]) for n in range(len(rows)) if filled[n]]
    return found[_header_position(found, columns)].lines_above


def _try_delimiter(
    delimiter: str, sample: list[str], start: int, columns: Columns
) -> tuple[tuple[Fit, float, int], Layout]:
    """Return a score for this delimiter, and the layout that it gives.

    The score is the header's fit, then the share of rows that are as wide as the header, and then that width.
    """
    rows = list(_filled_rows(Layout(delimiter), sample, start))
    if not rows:
        return (NO_FIT, 0, 0), Layout(delimiter, len(sample))
    position = _header_position(rows, columns)
    header, table = rows[position], rows[position:]
    width = len(header.cells)
    regular = sum(len(row.cells) == width for row in table) / len(rows) if width > 1 else 0
    titles = tuple(sample[row.lines_above].strip().rstrip(delimiter) for row in rows[:position])
    return (columns.fit(header.cells), regular, width), Layout(delimiter, header.lines_above, titles)


def _filled_rows(layout: Layout, sample: list[str], start: int) -> Iterator[_Row]:
    reader = layout.rows(sample[start:], strict=False)
    lines_above, after_gap = start, False
    with suppress(csv.Error):  # The pass that reads the rows reports it, if this delimiter is chosen.
        for cells in reader:
            del cells[MAX_ATTRIBUTES:]  # Enough to judge by, however wide the row.
            if filled := [position for position, cell in enumerate(cells) if cell.strip()]:
                yield _Row(cells, filled, lines_above, after_gap)
            lines_above, after_gap = start + reader.line_num, not filled


def _header_position(rows: list[_Row], columns: Columns) -> int:
    """Return the position of the row with the wanted columns or, among equals, of the first too full to be a title."""
    width = mode(row.filled[-1] + 1 for row in reversed(rows))
    ranks = {}
    fullest = 0
    first_gap = next((row for row in rows[1:] if row.after_gap), None)
    for position, row in enumerate(rows):
        count = len(row.filled)
        # The header is fuller than every row above it, or follows the first blank row. Any other row is data, even if
        # one of its cells says "action".
        if count > fullest or row is first_gap:
            is_title = (count <= 2 and len(row.cells) < width) or (width > 2 and 2 * count <= width)
            ranks[position] = (columns.fit(row.cells), not is_title)
        fullest = max(fullest, count)
    return max(ranks, key=ranks.__getitem__)


def _is_spaced(layout: Layout, table: list[str]) -> bool:
    """Return whether the table was typed as `a, b, c` throughout, so that the space is not part of any value."""
    outside_quotes = re.sub(r'"[^"]*(?:"|\Z)', '"', "".join(table))
    delimiter = re.escape(layout.delimiter)
    return (
        layout.delimiter not in " \t"
        and layout.delimiter + " " in outside_quotes.partition("\n")[0]
        and not re.search(rf'{delimiter}[^\s"{delimiter}]', outside_quotes)
    )


def _has_plain_quotes(layout: Layout, table: list[str]) -> bool:
    """Return whether this is the kind of TSV that never quotes, so that a value may begin with a quote mark."""
    if layout.delimiter != "\t" or len({line.count("\t") for line in table if line.strip()}) != 1:
        return False
    try:
        list(layout.rows(table))
    except csv.Error as error:
        return "expected after" in str(error) and '"' not in table[0]
    return False
