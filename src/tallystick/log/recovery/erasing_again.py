"""Making again the erasures whose entries a restore has lost."""

from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence

from tallystick.evidence.erasures import ErasedRange
from tallystick.log.erasure.redact import Loss
from tallystick.log.erasure.selectors import erasable
from tallystick.log.state.erasure_journal import PastErasure
from tallystick.store.protocol import Snapshot


class LostErasures:
    """What those erasures took that is back in the database."""

    def __init__(self, view: Snapshot, erasures: Sequence[PastErasure]) -> None:
        self._view = view
        ranges: defaultdict[int, list[ErasedRange]] = defaultdict(list)
        for erasure in erasures:
            ranges[erasure.tenant] += erasure.ranges
        # Found before anything is changed, and kept small: retention may have dropped most of the log.
        self._indexes = array("q")
        self._names: list[tuple[str, ...] | None] = []
        shared: dict[tuple[str, ...] | None, tuple[str, ...] | None] = {}
        for tenant in sorted(ranges):
            for entry, names in self._find(tenant, ranges[tenant]):
                self._indexes.append(entry.leaf.index)
                self._names.append(shared.setdefault(names, names))
        tenants = (view.tenant(erasure.tenant) for erasure in erasures if erasure.forgot_group)
        self.forgotten = {tenant.number for tenant in tenants if tenant and tenant.group}

    def __len__(self) -> int:
        return len(self._indexes)

    def __iter__(self) -> Iterator[Loss]:
        return zip(self._view.entries_at(self._indexes), self._names, strict=True)

    def _find(self, tenant: int, ranges: list[ErasedRange]) -> Iterator[Loss]:
        ahead = sorted(ranges, key=lambda erased: erased.seq[0], reverse=True)
        covering: list[ErasedRange] = []
        for entry in self._view.entries_of(tenant) if ranges else ():
            while ahead and ahead[-1].seq[0] <= entry.leaf.seq:
                covering.append(ahead.pop())
            covering = [erased for erased in covering if erased.seq[1] >= entry.leaf.seq]
            if not covering or entry.values is None:
                continue
            if entry.leaf.kind == "event" and any(erased.attributes is None for erased in covering):
                yield entry, None
            elif names := erasable(entry).keys() & {name for erased in covering for name in erased.attributes or ()}:
                yield entry, tuple(sorted(names))
