"""What the reader of each format hands on, and how it says where something is wrong."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import msgspec

from tallystick.errors import InputError, quoted
from tallystick.model.events import MAX_EVENT_BYTES

# Leaves room for the escapes and indentation around the largest event.
MAX_RECORD_CHARS = 4 * MAX_EVENT_BYTES

# Takes a topic and a text for the user. Only the first text on each topic is kept.
Note = Callable[[str, str], None]


class Shape(NamedTuple):
    """A table's header, or the dotted paths of one JSON object."""

    columns: tuple[str, ...]
    hollow: tuple[int, ...] = ()  # The positions that hold an empty JSON object or list.


class Record(msgspec.Struct, gc=False):
    """One row or object. A value of None is absent."""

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


def listed(names: Iterable[str], most: int = 30) -> str:
    """Some of the user's names, for a message."""
    shown = [quoted(name) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
