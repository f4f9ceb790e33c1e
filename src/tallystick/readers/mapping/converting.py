"""Converts records to validated events, a batch at a time."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import compress, count, repeat
from typing import Any, NamedTuple, Self

from tallystick.errors import InputError, quoted
from tallystick.model.batches import Batch, ColumnGroup, places_by, transposed, weight
from tallystick.model.events import check_columns, is_flag
from tallystick.readers.mapping.columns import Columns
from tallystick.readers.mapping.dates import AmbiguousDate, Dates
from tallystick.readers.mapping.rules import Part, Rules
from tallystick.readers.mapping.spellings import hidden_flags, respellers
from tallystick.readers.record import Record, Shape

_Table = dict[str, Sequence[Any]]  # Attribute -> its text, or None, in each record.


class _Shapes(NamedTuple):
    """The distinct shapes of some records, and which of them each record has."""

    distinct: list[Shape]
    numbers: list[int]

    @classmethod
    def of(cls, records: Sequence[Record]) -> Self:
        numbering: dict[Shape, int] = {}
        numbers = [numbering.setdefault(record.shape, len(numbering)) for record in records]
        return cls(list(numbering), numbers)


class Converter:
    """The conversion of one file's records to events.

    A date given with --set has its own `Dates`, so that it does not settle the date order of the file.
    """

    def __init__(self, columns: Columns, rules: Rules | None, dates: Dates, dates_of_constants: Dates) -> None:
        self._columns, self._rules, self._dates, self._respellers = columns, rules, dates, respellers(dates)
        self._constants = respelled_constants(columns, dates_of_constants)
        self._weight_of_constants = weight(self._constants)

    def weight(self, record: Record) -> int:
        """Estimate the memory that the record's event will take, to bound the size of a batch."""
        return record.size + 16 * len(record.values) + self._weight_of_constants

    def convert(self, records: Sequence[Record]) -> Batch:
        """Convert the records, group by group, to a batch of events. An error does not say which record caused it."""
        batch: Batch = []
        shapes = _Shapes.of(records)
        written_dates: list[tuple[int, str | None, Shape]] = []  # With their places, and only for --year.
        merges = not self._rules and len(shapes.distinct) > 1  # An expression may refer to any name.
        for table, shape, places in self._tables(records, self._merged(shapes) if merges else shapes):
            if self._dates.year and "created" in table:
                written_dates += zip(places, table["created"], repeat(shape))
            self._respell(table, shape)
            table |= {name: [text] * len(places) for name, text in self._constants.items()}
            for group in _without_absent_values(table, places):
                if "action" not in group.names:
                    computed = self._rules and self._rules.source_of("action")
                    raise InputError(
                        f"the action, {quoted(computed)}, is empty" if computed else self._columns.why_no_action(shape)
                    )
                if merges:
                    self._name_variants(group, shape, shapes)
                check_columns(group)
                batch.append(group)
        for _, text, shape in sorted(written_dates):
            try:
                self._dates.check_same_year(text or "")
            except InputError as error:
                raise InputError(f"created: {error}. {self._advice('created', shape)}") from None
        return batch

    def dates_in(self, records: Sequence[Record]) -> Iterator[str]:
        """Yield the text that each record has for `created`, as it is written."""
        for table, _, _ in self._tables(records, _Shapes.of(records)):
            yield from filter(None, table.get("created", ()))

    def _tables(self, records: Sequence[Record], shapes: _Shapes) -> Iterator[tuple[_Table, Shape, Sequence[int]]]:
        """Yield the attributes of the records that `shapes` gives one shape, with it and their places in the batch."""
        for number, places in places_by(shapes.numbers).items():
            shape, values = shapes.distinct[number], transposed([records[place].values for place in places])
            parts = self._rules.apply(shape, values, places) if self._rules else [Part({}, shape, values, places)]
            for part in parts:
                plan = self._columns.plan(part.shape).items()
                rest = {name: column for name, position in plan if (column := part.columns[position]) is not None}
                yield part.computed | rest, part.shape, part.places

    def _merged(self, shapes: _Shapes) -> _Shapes:
        """Give each record the first shape that differs from its own only in names that the sender chose.

        Each group has a fixed cost, and this makes few of them even if nearly every record has other names.
        """
        firsts: dict[Hashable, int] = {}
        first_alike = [
            firsts.setdefault((self._columns.plan(shape).outline, len(shape.columns)), number)
            for number, shape in enumerate(shapes.distinct)
        ]
        return _Shapes(shapes.distinct, list(map(first_alike.__getitem__, shapes.numbers)))

    def _name_variants(self, group: ColumnGroup, converted_as: Shape, shapes: _Shapes) -> None:
        """Give the events their own names, where those are not the names of the shape that they were converted as."""
        numbers = [shapes.numbers[place] for place in group.places]
        variant_of = dict(zip(dict.fromkeys(numbers), count()))
        if [shapes.distinct[number] for number in variant_of] == [converted_as]:
            return
        plan, constants = self._columns.plan, tuple(self._constants)
        variants = [plan(shapes.distinct[number]).names + constants for number in variant_of]
        if len(group.names) < len(variants[0]):  # Some values are absent.
            present = list(map(set(group.names).__contains__, plan(converted_as).names + constants))
            variants = [tuple(compress(names, present)) for names in variants]
        group.names, group.variants = variants[0], variants
        group.variant_numbers = list(map(variant_of.__getitem__, numbers))

    def _respell(self, table: _Table, shape: Shape) -> None:
        """Normalise, in place, the columns of the attributes that have a fixed form."""
        hidden = {name: hidden_flags for name in table if name.startswith("changes.") and is_flag(name)}
        for attribute, respell in (self._respellers | hidden).items():
            if attribute in table:
                try:
                    table[attribute] = respell(table[attribute])
                except AmbiguousDate:
                    raise
                except InputError as error:
                    raise InputError(f"{attribute}: {error}. {self._advice(attribute, shape)}") from None

    def _advice(self, attribute: str, shape: Shape) -> str:
        if self._rules and (source := self._rules.source_of(attribute)):
            return f"It comes from {quoted(source)}; --map {attribute}=... names another source"
        keep = quoted(f"fields.{attribute}={shape.columns[self._columns.plan(shape)[attribute]]}")
        return f"To keep the column as plain text, use --map {keep}"


def _without_absent_values(table: _Table, places: Sequence[int]) -> Iterator[ColumnGroup]:
    """Split the table into groups of records that have the same attributes, so that no column contains None."""
    missing = {name: column.count(None) for name, column in table.items() if not all(column)}
    table = {name: column for name, column in table.items() if missing.get(name) != len(places)}
    gappy = [name for name, absent in missing.items() if 0 < absent < len(places)]
    if not gappy:
        yield ColumnGroup(tuple(table), list(table.values()), places)
        return
    rows = transposed(table.values())
    for gaps, chosen in places_by(transposed([text is None for text in table[name]] for name in gappy)).items():
        kept = dict(zip(table, transposed([rows[row] for row in chosen]), strict=True))
        for name, is_absent in zip(gappy, gaps, strict=True):
            if is_absent:
                del kept[name]
        yield ColumnGroup(tuple(kept), list(kept.values()), [places[row] for row in chosen])


def respelled_constants(columns: Columns, dates: Dates) -> dict[str, str]:
    constants = dict(columns.constants)
    for attribute, respell in respellers(dates).items():
        if attribute in constants:
            try:
                [text] = respell([constants[attribute]])
            except InputError as error:
                raise InputError(f"--set {attribute}: {error}") from None
            if text is None:
                raise InputError(f"--set {attribute}: the text is empty")
            constants[attribute] = text
    return constants
