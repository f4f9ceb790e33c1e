"""Copying one log between any two stores. It needs no key, and does not verify: audit the copy."""

from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.merkle import Frontier
from tallystick.log.filing import file_entry
from tallystick.log.writer import BUFFER_BYTES, weight
from tallystick.store.protocol import Packed, Snapshot, Transaction
from tallystick.store.rows import pack

_KEYS_AT_ONCE = 10_000

T = TypeVar("T")


class Appender:
    """Stores entries that were made elsewhere, a buffer at a time, with their nodes and search terms."""

    def __init__(self, target: Transaction) -> None:
        self._target, self._tree = target, Frontier.load(target.end(), target.node)
        self._entries: list[Packed] = []
        self._nodes: list[bytes] = []
        self._buffered = 0

    @property
    def size(self) -> int:
        return self._tree.size

    def add(self, entry: Entry) -> None:
        if entry.leaf.index != self.size:
            raise VerificationError("it is missing from the database", self.size)
        self._entries.append(pack(entry, file_entry(entry)))
        self._nodes += self._tree.append(entry.leaf.hash())
        self._buffered += weight(entry.texts()) + 200  # A dropped item still has its leaf.
        if self._buffered >= BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._entries:
            self._target.add(self._entries, self._nodes)
            self._entries, self._nodes, self._buffered = [], [], 0


def copy_log(source: Snapshot, target: Transaction) -> None:
    """Copy all of a log into an empty one."""
    copy_entries(source, target)
    copy_the_rest(source, target)


def copy_entries(source: Snapshot, target: Transaction, limit: int | None = None) -> int:
    """Copy the entries that the target lacks, or the next `limit`, and return how many it then has.

    The tree and the search terms are derived again. Between two calls, nothing may be erased from the source.
    """
    appender = Appender(target)
    for entry in islice(source.entries(appender.size), limit):
        appender.add(entry)
    appender.flush()
    return appender.size


def copy_the_rest(source: Snapshot, target: Transaction) -> None:
    """Copy, once, all that is kept beside the entries, and the head."""
    target.put_tenants(source.tenants())
    for name, body in source.records(""):
        target.put_record(name, body)
    for fingerprint, span in source.all_imports():
        target.put_import(fingerprint, span)
    for requests in _batches(source.all_requests()):
        target.put_requests(dict(requests))
    for signatures in _batches(source.all_signatures()):
        target.put_signatures(signatures)
    target.set_head(*source.head())


def _batches(items: Iterator[T]) -> Iterator[list[T]]:
    while batch := list(islice(items, _KEYS_AT_ONCE)):
        yield batch
