"""Works out what form a file has, and reads its records in that form."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

from tallystick.errors import InputError
from tallystick.readers.decoding import Decoder
from tallystick.readers.formats.headers import Header
from tallystick.readers.formats.json_records import find_wrapped_list, first_list, is_json, read_json
from tallystick.readers.formats.logs.lines import read_by_pattern, read_log, recognise
from tallystick.readers.formats.reshaping import Reshaper
from tallystick.readers.formats.tables import read_table
from tallystick.readers.formats.text_lines import numbered_lines
from tallystick.readers.formats.workbooks import is_workbook, read_workbook
from tallystick.readers.mapping.columns import Columns
from tallystick.readers.mapping.patterns import Pattern
from tallystick.readers.presets import LineFormat
from tallystick.readers.record import Note, Record, Unreadable, no_note
from tallystick.readers.source import Reading, Source

_SAMPLE_RECORDS, _SAMPLE_CHARS = 20, 1 << 20


@dataclass(frozen=True)
class Form:
    """How one file is parsed."""

    source: Source
    decoder: Decoder
    header: Header
    year: int | None = None
    sheet: str | None = None
    pattern: Pattern | None = None
    log: LineFormat | None = None
    kind: Literal["lines", "json", "table", "workbook"] = "lines"
    first_list: str | None = None  # The key of the list with which a JSON file begins.
    wrapped: str | None = None  # The key of the list that holds its records.

    def detected(self) -> "Form":
        """Return the form that the start of the file shows, unless the user has stated it."""
        with self.source.open() as reading:
            if is_workbook(reading):
                if self.pattern or self.log:
                    raise Unreadable("this is an Excel workbook, not lines of text")
                return replace(self, kind="workbook")
        if self.sheet is not None:
            raise Unreadable("--sheet is given, but this is not an Excel workbook")
        if self.pattern or self.log:
            return self
        with self.source.open() as reading:
            start = next((piece for piece in self.decoder.text(reading) if not piece.isspace()), "")
        if is_json(start):
            if self.header.given:
                raise Unreadable("--columns is given, but this is JSON, not a table")
            return replace(self, kind="json", first_list=first_list(start))
        log = None if self.header.given else recognise(self._first_lines())
        return replace(self, log=log) if log else replace(self, kind="table")

    def unwrapped(self, columns: Columns) -> "Form":
        """Return the form with the list, if any, in which a JSON file has its records."""
        if self.kind != "json":
            return self
        with self.source.open() as reading:
            text = self.decoder.text(reading)
            start = next((piece for piece in text if not piece.isspace()), "")
            return replace(self, wrapped=find_wrapped_list(chain([start], text), columns))

    def records(
        self, reading: Reading, columns: Columns, note: Note, reshaper: Reshaper | None = None
    ) -> Generator[Record, None, None]:
        records: Iterator[Record]
        text = self.decoder.text(reading)
        if self.kind == "workbook":
            records = read_workbook(reading, self.sheet, columns, note, self.header)
        elif self.pattern:
            records = read_by_pattern(text, self.pattern, note)
        elif self.log:
            records = read_log(text, self.log, self.year, note)
        elif self.kind == "json":
            split = reshaper.split if reshaper and reshaper.splits else None
            records = read_json(text, self.wrapped, columns, note, split)
        else:
            records = read_table(text, columns, note, self.header)
        yield from reshaper.with_cells_opened(records) if reshaper else records

    def sample(self, columns: Columns, reshaper: Reshaper | None = None) -> Sequence[Record]:
        """Return the first records. A fault ends the sample, and is left for the pass that reads the events."""
        found: list[Record] = []
        with (
            suppress(InputError),
            self.source.open() as reading,
            closing(self.records(reading, columns, no_note, reshaper)) as records,
        ):
            for record in records:
                found.append(record)
                if len(found) == _SAMPLE_RECORDS or sum(one.size for one in found) > _SAMPLE_CHARS:
                    break
        return found

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        with suppress(InputError), self.source.open() as reading:
            for _, line in numbered_lines(self.decoder.text(reading)):
                lines.append(line)
                if len(lines) == _SAMPLE_RECORDS or sum(map(len, lines)) > _SAMPLE_CHARS:
                    break
        return lines
