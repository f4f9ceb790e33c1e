"""Working out which hash the log signed for each leaf, from stored trees and rows that may each be wrong in places."""

from collections.abc import Iterable, Iterator, Sequence

from msgspec.structs import replace

from tallystick.evidence.entries import Leaf
from tallystick.evidence.merkle import Frontier, completing_leaf, hash_children, range_root, split

UNKNOWN_HASH = bytes(32)

_WAIT_FOR_LOCK = 10_000  # The milliseconds from an entry's id to its `received` that `mendings` tries.


class Hashes:
    """One hash for each leaf, in 32 bytes each. Those that were never set are `UNKNOWN_HASH`."""

    def __init__(self, size: int) -> None:
        self.size, self._data = size, bytearray(32 * size)

    def __getitem__(self, index: int) -> bytes:
        return bytes(self._data[32 * index : 32 * index + 32])

    def __setitem__(self, index: int, digest: bytes) -> None:
        self._data[32 * index : 32 * index + 32] = digest

    def __iter__(self) -> Iterator[bytes]:
        return map(self.__getitem__, range(self.size))


class Nodes:
    """All the nodes of a tree, in the order in which its leaves complete them."""

    def __init__(self, size: int) -> None:
        self._data = bytearray(_place(size))

    @classmethod
    def over(cls, *sources: Iterable[bytes]) -> "Nodes":
        """Return the tree whose leaves are, at each index, the hash from the first source that has one."""
        nodes, tree = cls(0), Frontier()
        for options in zip(*sources, strict=True):
            nodes._data += tree.append(next((one for one in options if one != UNKNOWN_HASH), UNKNOWN_HASH))
        return nodes

    def put(self, index: int, stored: bytes) -> None:
        """Take the nodes that were stored with an entry, if there is such an entry and they have the right length."""
        start, end = _place(index), _place(index + 1)
        if index >= 0 and end <= len(self._data) and len(stored) == end - start:
            self._data[start:end] = stored

    def node(self, level: int, number: int) -> bytes:
        start = _place(completing_leaf(level, number)) + 32 * level
        return bytes(self._data[start : start + 32])

    def leaves(self, size: int) -> Iterator[bytes]:
        return (self.node(0, index) for index in range(size))


def find_signed(signed: Hashes, size: int, root: bytes, stored: Nodes, derived: Sequence[Nodes]) -> None:
    """Set in `signed` each leaf's hash that can be traced to the root of `size` leaves. The others stay as they are.

    `derived` are trees that were just computed from their leaves, so that one right node vouches for all below it.
    `stored` is as the database had it. The two halves of a node may come from different trees.
    """

    def descend(start: int, end: int, wanted: bytes) -> None:
        if end - start == 1:
            signed[start] = wanted
            return
        for tree in derived:
            if range_root(start, end, tree.node) == wanted:
                for index in range(start, end):
                    signed[index] = tree.node(0, index)
                return
        middle = split(start, end)
        lefts, rights = (
            {range_root(*half, tree.node) for tree in (stored, *derived)} for half in ((start, middle), (middle, end))
        )
        for left in lefts:
            for right in rights:
                if hash_children(left, right) == wanted:
                    descend(start, middle, left)
                    descend(middle, end, right)

    if size:
        descend(0, size, root)


def mendings(leaf: Leaf, item: str | None, times: Iterable[int], places: Iterable[tuple[int, int]]) -> Iterator[Leaf]:
    """Yield what a leaf may have been before one thing in it was changed. Only its signed hash can tell which.

    `item` is the hash of its values, `times` are when its neighbours were received, and `places` are the (tenant, seq)
    pairs that would be due at its index.
    """
    made = int(leaf.id[:12], 16)
    yield replace(leaf, item=item or leaf.item)
    yield from (replace(leaf, kind=kind) for kind in ("event", "erasure", "key"))
    yield from (replace(leaf, tenant=tenant, seq=seq) for tenant, seq in places)
    yield from (replace(leaf, received=time) for time in (*times, *range(made - 100, made + _WAIT_FOR_LOCK)))


def _place(index: int) -> int:
    """Return how many bytes the nodes take that the leaves before this one have completed."""
    return 32 * (2 * index - index.bit_count())
