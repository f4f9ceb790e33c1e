"""The record that the reader of each format produces, and the error that says where in a file a fault is."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import msgspec

from tallystick.errors import InputError, quoted
from tallystick.model.events import MAX_EVENT_BYTES

# This leaves room for the escapes and indentation around the largest event.
MAX_RECORD_CHARS = 4 * MAX_EVENT_BYTES
NO_ACTION = "unknown"  # The action of a record in which a preset finds none.

# A callback that takes a topic and a message for the user. Only the first message on each topic is kept.
Note = Callable[[str, str], None]
# The names and values that a parser finds in one line.
Pairs = tuple[tuple[str, ...], list[str | None]]


class Shape(NamedTuple):
    """The column names of a record: a table's header, or the dotted paths of one JSON object."""

    columns: tuple[str, ...]
    hollow: tuple[int, ...] = ()  # The positions of the values that are an empty JSON object or list.


class Record(msgspec.Struct, gc=False):
    """One table row or JSON object, with a value for each column of its shape. None means that the value is absent."""

    shape: Shape
    values: Sequence[str | None]
    size: int  # About how many characters it has.
    line: int
    number: int | None = None  # Its position in a JSON list, which may be all on one line.


class Unreadable(InputError):
    """A fault in a file, which `EventFile` reports under the file's name."""

    def __init__(self, cause: str, line: int | None = None, number: int | None = None) -> None:
        super().__init__(cause)
        self.line = line
        self.number = number

    def located(self, name: str) -> InputError:
        line = f", line {self.line}" if self.line else ""
        number = f", record {self.number}" if self.number else ""
        return InputError(f"{name}{line}{number}: {self}")


def no_note(topic: str, text: str) -> None:
    """A `Note` for a pass that only looks ahead."""


def listed(names: Iterable[str], most: int = 30) -> str:
    """Return the first `most` names, quoted and joined for a message."""
    shown = [quoted(name) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
