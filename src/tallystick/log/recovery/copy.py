"""Copying one log between any two stores. This needs no key and verifies nothing, so audit the copy."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeVar

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.merkle import Frontier
from tallystick.log.commit.writer import Buffer
from tallystick.log.search.index import index_records
from tallystick.model.batches import in_batches
from tallystick.store.protocol import Snapshot, Transaction
from tallystick.store.rows import pack

_KEYS_AT_ONCE = 10_000

T = TypeVar("T")


class Appender:
    """Appends entries that already have their leaves, and derives their tree nodes and index records."""

    def __init__(self, target: Transaction) -> None:
        target.allow_pauses()
        self.size = target.end()
        self._buffer = Buffer(target, Frontier.load(self.size, target.node))

    def add(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if entry.leaf.index != self.size:
                raise VerificationError("it is missing from the database", self.size)
            self.size += 1
        self._buffer.add(list(map(pack, entries, index_records(entries))), [entry.leaf.hash() for entry in entries])

    def flush(self) -> None:
        self._buffer.flush()


def copy_log(source: Snapshot, target: Transaction) -> None:
    """Copy all of a log into an empty one."""
    copy_entries(source, target)
    copy_the_rest(source, target)


def copy_entries(source: Snapshot, target: Transaction, limit: int | None = None) -> int:
    """Copy the entries that the target lacks, or the next `limit`, and return how many it then has.

    The tree and the search terms are derived again. Between two calls, nothing may be erased from the source.
    """
    appender = Appender(target)
    for entries in in_batches(islice(source.entries(appender.size), limit), Entry.weight):
        appender.add(entries)
    appender.flush()
    return appender.size


def copy_the_rest(source: Snapshot, target: Transaction) -> None:
    """Copy the tenants, records, imports, idempotency keys, signatures and head. Call this once, after the entries."""
    target.put_tenants(source.tenants())
    for name, body in source.records(""):
        target.put_record(name, body)
    for fingerprint, span in source.all_imports():
        target.put_import(fingerprint, span)
    for requests in batches(source.all_requests()):
        target.put_requests(dict(requests))
    for signatures in batches(source.all_signatures()):
        target.put_signatures(signatures)
    target.set_head(*source.head())


def batches(items: Iterator[T]) -> Iterator[list[T]]:
    while batch := list(islice(items, _KEYS_AT_ONCE)):
        yield batch
