"""`EventFile`, which connects the stages that turn one of the user's files into events."""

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

    `path` may be "-" for standard input. The other arguments are the command line's --map, --set, --encoding,
    --date-order and --timezone. `notes` collects the assumptions made while reading, to show to the user.

    Every failure is an InputError. Some come only after the last event, so commit nothing until the iteration ends.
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
        # The options are checked before the source is opened, so that a mistake is reported before a pipe has ended.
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
        """Return the SHA-256 of the raw bytes."""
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
        """Yield the events in batches. If a batch fails, convert its records one by one to find the first at fault."""
        with self._naming_the_file(), self._source.open() as reading:
            self._reading = reading
            records: list[Record] = []
            for records in in_batches(self._records(reading), self._converter.weight):
                try:
                    # A batch is converted shape by shape, not in the file's order. If it fails, what it concluded about
                    # the date order must be undone, or the wrong record could be blamed.
                    with self._dates.on_trial():
                        batch = self._converter.convert(records)
                except InputError:
                    yield from map(self._convert_alone, records)
                else:
                    yield batch
            if records:
                # Any one JSON record may lack a mapped path, but if all do, it is a mistake.
                self._columns.check_all_mapped_seen(records[-1].shape)
            else:
                self._note("empty", "it holds no events")

    def _records(self, reading: Reading) -> Iterator[Record]:
        """Detect the format in a separate pass over the start of the file, and return that format's records."""
        with self._source.open() as preview:
            text = self._decoder.text(preview)
            start = next((piece for piece in text if not piece.isspace()), "")
            if not is_json(start):
                return read_table(self._decoder.text(reading), self._columns, self._note)
            wrapped = find_wrapped_list(chain([start], text), self._columns)
        return read_json(self._decoder.text(reading), wrapped, self._columns, self._note)

    def _convert_alone(self, record: Record) -> Batch:
        """Convert one record, and add its place in the file to any error.

        If its date is ambiguous, first search the whole file for a date that settles the order of day and month.
        """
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
        """Yield the `created` text of every record, in a separate pass over the file."""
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
