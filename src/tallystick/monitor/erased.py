"""What the log's erasure entries name, kept so that any entry's blanks can be judged."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Self

import msgspec

from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, parse_erases
from tallystick.evidence.pages import check_blanks


class Erased(msgspec.Struct, frozen=True, array_like=True):
    """One erasure entry. Its ranges have digests in place of the names of attributes."""

    index: int
    tenant: int
    first: int  # The lowest seq in any of its ranges.
    last: int
    ranges: list[ErasedRange]

    @classmethod
    def of(cls, erasure: Entry) -> Self:
        ranges = [
            ErasedRange(one.attributes and tuple(map(_digest, one.attributes)), one.seq)
            for one in parse_erases(erasure)
        ]
        first, last = min((one.seq[0] for one in ranges), default=0), max((one.seq[1] for one in ranges), default=-1)
        return cls(erasure.leaf.index, erasure.leaf.tenant, first, last, ranges)


class Erasures:
    """The erasure entries that the monitor has followed."""

    def __init__(self) -> None:
        self._by_tenant = defaultdict[int, list[Erased]](list)

    def add(self, erased: Erased) -> None:
        self._by_tenant[erased.tenant].append(erased)

    def check(self, entries: Sequence[Entry], size: int) -> None:
        """Check that the entries, which ascend, lack exactly what the erasures among the first `size` entries name."""
        by_tenant = defaultdict[int, list[Entry]](list)
        for entry in entries:
            by_tenant[entry.leaf.tenant].append(entry)
        for tenant, own in by_tenant.items():
            covering = self._covering(tenant, own[0].leaf.seq, own[-1].leaf.seq, size)
            for entry in own:
                check_blanks(entry, [_with_names(erased, entry) for erased in covering[entry.leaf.seq]])

    def _covering(self, tenant: int, first: int, last: int, size: int) -> defaultdict[int, list[ErasedRange]]:
        """Return the ranges that cover each of the tenant's entries from the seq `first` to `last`."""
        covering = defaultdict[int, list[ErasedRange]](list)
        for erasure in self._by_tenant[tenant]:
            if erasure.index < size and erasure.first <= last and first <= erasure.last:
                for erased in erasure.ranges:
                    for seq in range(max(first, erased.seq[0]), min(last, erased.seq[1]) + 1):
                        covering[seq].append(erased)
        return covering


def _with_names(erased: ErasedRange, entry: Entry) -> ErasedRange:
    """Return the range with those of the entry's own attributes that its digests stand for."""
    if erased.attributes is None:
        return erased
    digests = set(erased.attributes)
    return ErasedRange(tuple(name for name in entry.values or () if _digest(name) in digests), erased.seq)


@lru_cache(maxsize=4096)
def _digest(name: str) -> str:
    return sha256(name.encode()).hexdigest()[:32]
