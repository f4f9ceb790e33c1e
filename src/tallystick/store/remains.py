"""What can still be read of a log in a damaged database, and the way to build its tables anew.

A repair cannot use a `Snapshot`, which needs the tables, the indexes and the log's row to be as they were made.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from typing import Any

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.store import rows
from tallystick.store.protocol import Span, Tenant, Transaction
from tallystick.store.tables import Row, unpack_tenant


class Remains(ABC):
    """The readable rows of one log, in any order and unchecked. Rows that are lost or make no sense are left out."""

    place: str
    signed = mac = b""  # As `Snapshot.head` gives them, or empty if they are lost.
    is_torn = False  # Whether some rows could not be read so far.
    _AS_BYTES: str

    @abstractmethod
    def _rows(self, table: str, columns: str) -> Iterator[Row]:
        """Yield these columns of every readable row. The first column is the table's key."""

    @abstractmethod
    def rebuilding(self) -> AbstractContextManager[Transaction]:
        """Open a transaction in which the log is empty. It replaces all of the log unless the block raises.

        The remains cannot be read any more. The caller purges afterwards.
        """

    def check_file(self) -> None:
        """Raise VerificationError for damage to the database that lies outside of any log's tables."""
        return

    def unclaimed(self) -> int:
        """Return how many rows a rebuilding would destroy, because nothing shows which of the logs they belong to."""
        return 0

    def entries(self) -> Iterator[Entry]:
        """Yield each entry whose leaf decodes. If its values do not, it comes as one that has none at all."""
        text = self._AS_BYTES.format
        for row in self._rows(
            "entries_#", f"idx, id, {text('kind')}, received, tenant, seq, item, salts, {text('texts')}"
        ):
            if entry := decoded(row):
                yield entry

    def nodes(self) -> Iterator[tuple[int, bytes]]:
        return self._typed("nodes_#", "idx, hashes", int, bytes)

    def tenants(self) -> Iterator[Tenant]:
        return map(unpack_tenant, self._rows("tenants_#", "number, group_id, size, seal"))

    def records(self) -> Iterator[tuple[str, bytes]]:
        found = self._typed("records_#", f"{self._AS_BYTES.format('name')}, body", bytes, bytes)
        return ((name.decode(errors="replace"), body) for name, body in found)

    def requests(self) -> Iterator[tuple[bytes, Span]]:
        found = self._typed("requests_#", "key, first, size", bytes, int, int)
        return ((key, Span(first, size)) for key, first, size in found)

    def signatures(self) -> Iterator[bytes]:
        return (key for (key,) in self._typed("signatures_#", "key", bytes))

    def imports(self) -> Iterator[tuple[bytes | None, Span]]:
        found = self._typed("imports_#", "first, size, fingerprint", int, int, bytes | None)
        return ((fingerprint, Span(first, size)) for first, size, fingerprint in found)

    def _typed(self, table: str, columns: str, *types: Any) -> Iterator[Row]:
        return (row for row in self._rows(table, columns) if all(map(isinstance, row, types)))


def decoded(row: Row) -> Entry | None:
    with suppress(VerificationError):
        return rows.unpack(row)
    with suppress(VerificationError):
        return Entry(rows.unpack((*row[:7], None, None)).leaf, {})
    return None
