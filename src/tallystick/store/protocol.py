"""All that the log asks of a database."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Final, NamedTuple, Protocol

import msgspec

from tallystick.evidence.entries import Entry
from tallystick.model.times import EARLIEST, LATEST
from tallystick.store.migration import MigrationState


class Category(IntEnum):
    """What a search lists apart. These numbers are stored."""

    EVENT = 0
    ERASED = 1  # An event whose whole item was dropped.
    ERASURE = 2
    KEY = 3


class IndexRecord(msgspec.Struct, frozen=True, gc=False):
    """How search finds an entry. It is derived from the entry alone, so verification can derive it again."""

    category: int
    time: int
    terms: bytes  # In UTF-8, apart by any ASCII but letters and digits. They may repeat, and ASCII may be upper case.


# An entry and its filing as `rows.pack` makes them: its row in the table, and last its terms.
Packed = tuple[int, bytes, str, int, int, int, bytes, int, int, bytes | None, str | None, bytes]
PACKED_TEXTS: Final = 10  # The position in that tuple of the entry's texts, which are most of its size.

_TERM_BYTES = bytes(byte if byte > 127 or chr(byte).isalnum() else 32 for byte in range(256)).lower()


def split_terms(terms: bytes) -> set[bytes]:
    return set(terms.translate(_TERM_BYTES).split())


class Tenant(NamedTuple):
    number: int
    group: str | None  # None for tenant 0, and once the group's id is erased.
    size: int
    mac: bytes = b""


class Span(NamedTuple):
    """Consecutive entries that were written together."""

    first: int
    size: int


@dataclass
class Filter:
    """Entries for which all of this holds. Ranges include their start and exclude their end."""

    size: int  # Only entries below this index.
    categories: Collection[int] = tuple(Category)
    tenants: Collection[int] | None = None
    ids: Collection[str] | None = None
    time: tuple[int, int] = (EARLIEST, LATEST + 1)
    received: tuple[int, int] | None = None
    # Of each list, one set of terms is wholly there. A term that ends in * is a prefix.
    required: list[list[Sequence[str]]] = field(default_factory=list)
    excluded: list[Sequence[str]] = field(default_factory=list)  # None of these sets is wholly there.


class Snapshot(Protocol):
    """One log at the moment of first use. What is missing or cannot be decoded raises VerificationError."""

    def head(self) -> tuple[bytes, bytes]:
        """The signed checkpoint, as JSON, and the seal that ties the settings to it."""

    def end(self) -> int:
        """One more than the highest index stored."""

    def node(self, level: int, number: int) -> bytes: ...

    def nodes_of(self, index: int) -> object:
        """The nodes that this entry's leaf completed, as stored."""

    def stray_nodes(self, size: int) -> int | None:
        """The first index that has nodes although it lies outside a log of that size."""

    def entry(self, index: int) -> Entry: ...

    def entries_at(self, indexes: Iterable[int]) -> Iterator[Entry]:
        """As `entry` for each. It may read ahead, so a change that is made meanwhile may not show."""

    def entries(self, start: int = 0) -> Iterator[Entry]:
        """In the log's order."""

    def entries_of(self, tenant: int) -> Iterator[Entry]:
        """In the tenant's order."""

    def tenant(self, key: int | str) -> Tenant | None:
        """By number, or by group id."""

    def tenants(self) -> Iterator[Tenant]: ...

    def find(self, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False) -> Iterator[Entry]:
        """By (time, index), falling unless `rising`, from beyond `past`."""

    def count(self, wanted: Filter) -> int: ...

    def count_by_time(self, wanted: Filter, starts: range) -> list[int]:
        """For each of these times, the count from it up to the next step."""

    def requests(self, keys: Collection[bytes]) -> dict[bytes, Span]:
        """What was written under each of these idempotency keys, if anything."""

    def signatures(self, keys: Collection[bytes]) -> set[bytes]:
        """Those of these request signatures that were seen before."""

    def record(self, name: str) -> bytes | None: ...

    def records(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        """By name, which is printable ASCII."""

    def imports(self, fingerprint: bytes | None) -> list[Span]:
        """Imports of that file; for None, those whose fingerprint an erasure removed."""

    def all_requests(self) -> Iterator[tuple[bytes, Span]]: ...

    def all_signatures(self) -> Iterator[bytes]: ...

    def all_imports(self) -> Iterator[tuple[bytes | None, Span]]: ...

    def indexed_entries(self) -> Iterator[tuple[Entry, int, int]]:
        """Every entry in order, with the shelf and time under which it is filed."""

    def postings(self) -> Iterator[tuple[str, int]]:
        """Every (term, index), found the way a search would find it."""

    def verify_layout(self) -> None:
        """Check that the tables are defined as they were made."""

    def verify_indexes(self) -> None:
        """Check the database's own indexes against its tables."""


class Transaction(Snapshot, Protocol):
    """The only writer of its log until it ends. It reads what it has written."""

    def expect(self, groups: Collection[str]) -> None:
        """A hint that these groups' tenants are about to be asked for."""

    def set_head(self, signed: bytes, mac: bytes) -> None: ...

    def add(self, entries: Sequence[Packed], nodes: Sequence[bytes]) -> None:
        """Append entries, each with the nodes that it completes, as `Frontier.append` returns them."""

    def replace(self, changes: Sequence[tuple[Entry, IndexRecord, IndexRecord]]) -> None:
        """Store entries with values erased, each with its old and its new filing."""

    def finish_erasing(self) -> None:
        """Call once all is replaced. It clears the indexes, and notes in this same commit that a purge is due."""

    def put_tenants(self, tenants: Iterable[Tenant]) -> None: ...

    def put_requests(self, spans: Mapping[bytes, Span]) -> None: ...

    def put_signatures(self, keys: Collection[bytes]) -> None: ...

    def drop_signatures(self, below: bytes) -> None: ...

    def put_record(self, name: str, body: bytes | None) -> None:
        """Store or replace a record; for None, delete it."""

    def put_import(self, fingerprint: bytes | None, span: Span) -> None: ...


class Store(Protocol):
    def reading(self) -> AbstractContextManager[Snapshot]: ...

    def writing(self) -> AbstractContextManager[Transaction]:
        """Commits durably on a clean exit, and otherwise leaves no trace."""

    def purge(self, wait: float) -> bool:
        """Remove the last copies of what was erased. False if that is still held up after `wait` seconds."""

    def close(self) -> None: ...


# Is given the function that makes an empty log, and fills that log or raises.
Start = Callable[[Callable[[], Transaction]], None]


class Database(Store, Protocol):
    """Holds the logs of an installation, and is the store of whichever was last opened or taken up."""

    @property
    def place(self) -> str:
        """Names it in a message, without any password."""

    def installation(self) -> str | None:
        """The random id of a database that is outside the data folder, once it has tables."""

    def open_log(self, name: str, start: Start, *, may_be_empty: bool) -> None:
        """Make this the store of that log. If there is none, `start` has it made and fills it, or raises."""

    def logs(self) -> dict[str, MigrationState]: ...

    def select_log(self, name: str, migration: MigrationState) -> None:
        """Make this the store of that log in whatever state, for as long as its custody is just this."""

    def set_migration_state(self, migration: MigrationState) -> None:
        """Change the custody of the log that was taken up, after any write that is under way."""

    def create_schema(self) -> None:
        """Make the database ready to receive logs."""

    def receive(self, name: str, migration: MigrationState) -> None:
        """Take up a new, empty log, in place of any of that name that is arriving or has moved."""

    def remove(self) -> None:
        """Delete all that Tallystick keeps here. Only once every log has moved."""
