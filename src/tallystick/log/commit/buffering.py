"""New entries on their way to the store, and the tree that grows over them."""

from collections.abc import Iterable, Sequence

from tallystick.evidence.merkle import Frontier
from tallystick.store.protocol import Packed, Transaction

# Entries wait in memory until they come to this many, or to about this many bytes.
BUFFER_ENTRIES = 2000
BUFFER_BYTES = 2 << 20


class Buffer:
    def __init__(self, transaction: Transaction, tree: Frontier) -> None:
        self._transaction, self._tree = transaction, tree
        self._entries: list[Packed] = []
        self._nodes: list[bytes] = []
        self._bytes = 0

    def add(self, entries: Sequence[Packed], leaf_hashes: Iterable[bytes]) -> None:
        self._entries += entries
        self._nodes += map(self._tree.append, leaf_hashes)
        self._bytes += sum([len(entry[-2] or "") for entry in entries])  # Their texts.
        if self._bytes >= BUFFER_BYTES or len(self._entries) >= BUFFER_ENTRIES:
            self.flush()

    def flush(self) -> None:
        if self._entries:
            self._transaction.add(self._entries, self._nodes)
            self._entries, self._nodes, self._bytes = [], [], 0
