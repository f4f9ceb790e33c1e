"""What is recorded of one table."""

import hashlib
import re
from typing import NamedTuple

import msgspec

# The names of columns that are secret without being declared so. Python and PostgreSQL read this pattern alike.
SECRET_NAMES = (
    "(passw(or)?d|passphrase|(^|_)pwd($|_)|(api|private|access|session)_?key|secret(?!ar)|token(?!s_|i[sz]))"
    "(?!.*_(at|on|count|type)$)"
)


class Column(NamedTuple):
    name: str
    key_position: int  # Its place in the primary key, from 1, or 0 if it is no part of that.
    is_boolean: bool


class Parent(msgspec.Struct, frozen=True):
    """A foreign key: the tracked table's `column` has the value of `key` in a row of `table`."""

    column: str
    table: str
    key: str


class Tracked(msgspec.Struct, frozen=True, omit_defaults=True):
    """A tracked table. It is stored in the application's database, so that a relay can check the triggers."""

    table: str
    name: str  # What its events call it.
    group: str | None = None  # The column with the group's id: the table's own, or else the `parent`'s.
    parent: Parent | None = None
    secret: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    owner: str = ""  # The framework whose models keep this up to date, if any.
    # These three are as they were when the triggers were installed.
    columns: tuple[str, ...] = ()
    key: tuple[str, ...] = ()
    fingerprint: str = ""

    @property
    def label(self) -> str:
        """The start of the names of its triggers, which is short whatever the table's name."""
        return "tallystick_" + hashlib.sha256(self.table.encode()).hexdigest()[:16]

    @property
    def guarded(self) -> list[str]:
        """The columns whose values stay out of the outbox."""
        return [column for column in self.columns if column in self.exclude or self.is_secret(column)]

    @property
    def shown_key(self) -> tuple[str, ...]:
        """The columns of `target.id`. A table of tokens has none, since each row's key is its secret."""
        return () if any(map(self.is_secret, self.key)) else self.key

    def is_secret(self, column: str) -> bool:
        named = self.name if column == "key" else column
        return column in self.secret or bool(re.search(SECRET_NAMES, named, re.IGNORECASE))
