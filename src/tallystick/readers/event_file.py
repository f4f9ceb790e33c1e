"""One of the user's files, as events."""

import os
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import chain
from typing import Self

from tallystick.errors import InputError
from tallystick.model.batches import Batch, as_events, for_each_event, in_batches
from tallystick.readers.decoding import Decoder, encoding_named
from tallystick.readers.formats.json_records import find_wrapped_list, is_json, read_json
from tallystick.readers.formats.tables import read_table
from tallystick.readers.mapping.columns import Columns
from tallystick.readers.mapping.converting import Converter
from tallystick.readers.mapping.date_spellings import DateOrder
from tallystick.readers.mapping.dates import AmbiguousDate, Dates
from tallystick.readers.record import Record, Unreadable
from tallystick.readers.source import Reading, Source


class EventFile:
    """The events in a JSON, CSV or TSV file, read in bounded memory and as often as needed.

    `path` may be "-" for standard input. The other arguments are the command line's
    --map, --set, --encoding, --date-order and --timezone. Every failure is an InputError,
    and some come only after the last event: keep nothing until the iteration has ended.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        mapping: Mapping[str, str] | None = None,
        constants: Mapping[str, str] | None = None,
        encoding: str | None = None,
        date_order: DateOrder | None = None,
        timezone: str | None = None,
    ) -> None:
        given = None if path == "-" else os.fspath(path)
        self.name = "standard input" if given is None else given if given.isprintable() else repr(given)
        self.notes: list[str] = []
        self._topics: set[str] = set()
        self._reading: Reading | None = None
        # The options come first, so that a mistake in one does not wait for a pipe to end.
        self._columns = Columns(mapping or {}, constants or {}, self._note)
        self._dates = Dates(date_order, timezone, self._note)
        self._converter = Converter(self._columns, self._dates, Dates(date_order, timezone, self._note))
        encoding = None if encoding is None else encoding_named(encoding)
        with self._naming_the_file():
            self._source = Source(given)
        self._decoder = Decoder(self._source, encoding, self._note)
        self.size = self._source.size

    @property
    def position(self) -> int:
        """How many of the `size` raw bytes the latest iteration has consumed."""
        return self._reading.offset if self._reading else 0

    def digest(self) -> bytes:
        """The SHA-256 of the raw bytes."""
        with self._naming_the_file():
            return self._source.digest()

    def __iter__(self) -> Iterator[dict[str, str]]:
        for batch in self._batches():
            yield from for_each_event(as_events, batch)

    def close(self) -> None:
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _ready_batches(self) -> Iterator[Batch] | None:
        """Make this a `BatchedSource`, unless a subclass has changed the events by overriding `__iter__`."""
        return self._batches() if type(self).__iter__ is EventFile.__iter__ else None

    def _batches(self) -> Iterator[Batch]:
        with self._naming_the_file(), self._source.open() as reading:
            self._reading = reading
            records: list[Record] = []
            for records in in_batches(self._records(reading), self._converter.weight):
                try:
                    with self._dates.on_trial():  # A batch is not converted in the file's order.
                        batch = self._converter.convert(records)
                except InputError:
                    yield from map(self._convert_alone, records)  # To find which is at fault.
                else:
                    yield batch
            if records:
                # Any one JSON record may lack a mapped path, but if all do, it is a mistake.
                self._columns.check_all_mapped_seen(records[-1].shape)
            else:
                self._note("empty", "it holds no events")

    def _records(self, reading: Reading) -> Iterator[Record]:
        with self._source.open() as preview:
            text = self._decoder.text(preview)
            start = next((piece for piece in text if not piece.isspace()), "")
            if not is_json(start):
                return read_table(self._decoder.text(reading), self._columns, self._note)
            wrapped = find_wrapped_list(chain([start], text), self._columns)
        return read_json(self._decoder.text(reading), wrapped, self._columns, self._note)

    def _convert_alone(self, record: Record) -> Batch:
        try:
            try:
                return self._converter.convert([record])
            except AmbiguousDate:
                with closing(self._all_dates()) as dates:
                    self._dates.settle_order(dates)
                return self._converter.convert([record])
        except InputError as error:
            is_placed = isinstance(error, Unreadable) and error.line
            raise error if is_placed else Unreadable(str(error), record.line, record.number) from None

    def _all_dates(self) -> Generator[str, None, None]:
        with self._source.open() as reading:
            for record in self._records(reading):
                position = self._columns.plan(record.shape).get("created")
                if position is not None and (text := record.values[position]):
                    yield text

    def _note(self, topic: str, text: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            self.notes.append(f"{self.name}: {text}")

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except Unreadable as error:
            raise error.located(self.name) from None
