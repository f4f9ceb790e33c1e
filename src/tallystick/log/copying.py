"""Copying one log between any two stores. It needs no key, and does not verify: audit the copy."""

from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.merkle import Frontier
from tallystick.log.filing import file_entry
from tallystick.log.writer import BUFFER_BYTES, weight
from tallystick.store.protocol import Filing, Snapshot, Transaction

_KEYS_AT_ONCE = 10_000

T = TypeVar("T")


def copy_log(source: Snapshot, target: Transaction) -> None:
    """Copy all of a log into an empty one."""
    copy_entries(source, target)
    copy_the_rest(source, target)


def copy_entries(source: Snapshot, target: Transaction, limit: int | None = None) -> int:
    """Copy the entries that the target lacks, or the next `limit`, and return how many it then has.

    The tree and the search terms are derived again. Between two calls, nothing may be erased from the source.
    """
    tree = Frontier.load(target.end(), target.node)
    entries: list[tuple[Entry, Filing]] = []
    nodes: list[bytes] = []
    buffered = 0
    for entry in islice(source.entries(tree.size), limit):
        if entry.leaf.index != tree.size:
            raise VerificationError("it is missing from the database", tree.size)
        entries.append((entry, file_entry(entry)))
        nodes += tree.append(entry.leaf.hash())
        buffered += weight(entry.texts()) + 200  # A dropped item still has its leaf.
        if buffered >= BUFFER_BYTES:
            target.add(entries, nodes)
            entries, nodes, buffered = [], [], 0
    if entries:
        target.add(entries, nodes)
    return tree.size


def copy_the_rest(source: Snapshot, target: Transaction) -> None:
    """Copy, once, all that is kept beside the entries, and the head."""
    for tenant in source.tenants():
        target.put_tenant(tenant)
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
