"""Reads one sheet of an Excel workbook as a table, with openpyxl."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import date, time
from itertools import chain, count, islice
from typing import Any

from tallystick.errors import quoted
from tallystick.readers.formats.headers import Header
from tallystick.readers.formats.table_layout import find_header
from tallystick.readers.formats.tables import Row, records_in
from tallystick.readers.mapping.columns import Columns
from tallystick.readers.record import MAX_RECORD_CHARS, Note, Record, Unreadable, listed
from tallystick.readers.source import Reading

MAX_ROWS = 1 << 20  # Excel's own limit.
MAX_UNPACKED_BYTES = 2 << 30
MAX_SHARED_BYTES = 128 << 20  # All but the sheets is kept in memory, the table of texts above all.
MAX_EXPANSION, FREE_BYTES = 100, 16 << 20
_MAX_PARTS, _SAMPLE_ROWS = 10_000, 100
_MAGIC = b"PK\x03\x04"
_ADVICE = "save the sheet as CSV"


class _Seekable(io.RawIOBase):
    """One pass over a source, as the file that `zipfile` needs."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0, /) -> int:
        offset += (0, self._reading.offset, self._reading.size)[whence]
        if offset < 0:
            raise OSError("the archive points before its own start")
        self._reading.seek(min(offset, self._reading.size))
        return self._reading.offset

    def read(self, size: int = -1, /) -> bytes:
        return self._reading.read(self._reading.size if size < 0 else size)


def is_workbook(reading: Reading) -> bool:
    """Return whether the file is a workbook, and refuse one that would unpack to too much."""
    if reading.read(len(_MAGIC)) != _MAGIC:
        return False
    try:
        with zipfile.ZipFile(_Seekable(reading)) as archive:
            sizes = [(part.filename, part.file_size) for part in archive.infolist()]
    except Exception:  # A damaged archive makes `zipfile` raise several kinds.
        return False
    if "xl/workbook.xml" not in dict(sizes):
        return False
    # `zipfile` unpacks no more of a part than the size that is stated for it.
    total = sum(size for _, size in sizes)
    most = min(MAX_UNPACKED_BYTES, FREE_BYTES + MAX_EXPANSION * reading.size)
    if total > most or len(sizes) > _MAX_PARTS:
        raise Unreadable(f"the workbook unpacks to more than {most:,} bytes or {_MAX_PARTS:,} parts; {_ADVICE}")
    if sum(size for name, size in sizes if not name.startswith("xl/worksheets/")) > MAX_SHARED_BYTES:
        raise Unreadable(f"the workbook's texts and styles unpack to more than {MAX_SHARED_BYTES:,} bytes; {_ADVICE}")
    return True


def read_workbook(
    reading: Reading, sheet: str | None, columns: Columns, note: Note, header: Header
) -> Iterator[Record]:
    try:
        import defusedxml  # type: ignore[import-untyped]  # noqa: F401  With it, openpyxl refuses XML entities.
        from openpyxl import load_workbook  # type: ignore[import-untyped]
    except ImportError:
        raise Unreadable(
            f"this is an Excel workbook; {_ADVICE}, or install Tallystick with `pip install '.[xlsx]'`"
        ) from None
    with _reporting_damage():
        book = load_workbook(_Seekable(reading), read_only=True, data_only=True, keep_links=False)
    with closing(book):
        rows = _chosen_rows(book, sheet, lambda cells: header.has_wanted_names(cells, columns), note)
        sample: list[Row] = []
        for row in rows:
            if sample or row[1]:
                sample.append(row)
            if len(sample) == _SAMPLE_ROWS:
                break
        if not sample:
            return
        width = len(header.given) or max(len(cells) for _, cells in sample)
        start = 0 if header.given else find_header([cells for _, cells in sample], columns)
        if titles := [" ".join(filter(None, cells)) for _, cells in sample[:start] if cells]:
            note("titles", f"skipped what stands above the header: {listed(titles, 3)}")
        padded = ((line, cells + [""] * (width - len(cells))) for line, cells in chain(sample[start:], rows))
        yield from records_in(padded, [cells for _, cells in sample[start:] if cells], columns, note, header)


def _chosen_rows(book: Any, name: str | None, is_header: Callable[[list[str]], bool], note: Note) -> Iterator[Row]:
    """Return the rows of the named sheet, or else of the only one that has any, or that has the wanted columns."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        filled = [title for title, sheet in sheets.items() if any(cells for _, cells in _rows(sheet))]
        if len(filled) < 2:
            return _rows(sheets[filled[0]]) if filled else iter(())
        wanted = [
            one for one in filled if any(is_header(cells) for _, cells in islice(_rows(sheets[one]), _SAMPLE_ROWS))
        ]
        if len(wanted) != 1:
            raise Unreadable(f"the workbook has several sheets; choose one of {listed(filled)} with --sheet")
        [name] = wanted
        note("sheets", f"read the sheet {quoted(name)}, and left out {listed(one for one in filled if one != name)}")
    if name not in sheets:
        raise Unreadable(f"there is no sheet {quoted(name)}; the sheets are {listed(sheets)}")
    return _rows(sheets[name])


def _rows(sheet: Any) -> Iterator[Row]:
    """Yield each row as texts, without the empty cells at its end."""
    sheet.reset_dimensions()  # Some programs state a wrong size, and the rows beyond it would be lost.
    values = sheet.iter_rows(values_only=True)
    for line in count(1):
        with _reporting_damage(line):
            row = next(islice(values, 1), None)
        if row is None:
            return
        if line > MAX_ROWS:
            raise Unreadable(f"the sheet has more than {MAX_ROWS:,} rows")
        cells = list(map(_text, row))
        while cells and not cells[-1].strip():
            cells.pop()
        if sum(map(len, cells)) > MAX_RECORD_CHARS:
            raise Unreadable(f"the row is longer than {MAX_RECORD_CHARS:,} characters", line)
        yield line, cells


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return "" if value is None else str(value)


@contextmanager
def _reporting_damage(line: int | None = None) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and other parts that are not read.
            yield
    except Unreadable:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file.
        raise Unreadable(f"the workbook is damaged ({quoted(str(error))}); {_ADVICE}", line) from None
