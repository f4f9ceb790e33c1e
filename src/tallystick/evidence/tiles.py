"""C2SP tiles: the tree's hashes and leaves, served in pieces of up to 256 whose contents never change."""

import re
from collections.abc import Iterable
from typing import NamedTuple, Self

import msgspec

from tallystick.evidence.entries import Leaf
from tallystick.evidence.merkle import ReadNode
from tallystick.schemes import canonical_json

_HEIGHT = 8
_FULL = 1 << _HEIGHT
# The pattern refuses leading zeros that the format does not require, so that each tile has exactly one path.
_PATH = re.compile(r"(entries|0|[1-9][0-9]?)/(?!x000)((?:x[0-9]{3}/){0,6}[0-9]{3})(?:\.p/([1-9][0-9]{0,2}))?")


class Tile(NamedTuple):
    """The address of a tile. A tile of level L contains `width` consecutive nodes of the tree's level 8 * L."""

    level: int | None  # None for a bundle of leaves.
    number: int
    width: int

    @classmethod
    def parse(cls, path: str) -> Self | None:
        """Return the tile that a path below `tile/` names, or None if the path is not valid."""
        match = _PATH.fullmatch(path)
        if match is None or int(match[3] or 0) >= _FULL:
            return None
        level = None if match[1] == "entries" else int(match[1])
        return cls(level, int(re.sub("[x/]", "", match[2])), int(match[3] or _FULL))

    @property
    def positions(self) -> range:
        """The numbers of its hashes within their level, or the indexes of its leaves."""
        return range(self.number * _FULL, self.number * _FULL + self.width)

    def is_within(self, size: int) -> bool:
        """Return whether a tree of `size` leaves has everything that the tile contains."""
        return self.positions.stop <= size >> (_HEIGHT * (self.level or 0))

    def hashes(self, read: ReadNode) -> bytes:
        """Return the tile's contents: its nodes, concatenated."""
        return b"".join(read(_HEIGHT * (self.level or 0), position) for position in self.positions)


def bundle(leaves: Iterable[Leaf]) -> bytes:
    """Encode a bundle of leaves: each leaf's canonical JSON, preceded by its length in two big-endian bytes."""
    encoded = (canonical_json.encode(msgspec.structs.asdict(leaf)) for leaf in leaves)
    return b"".join(len(leaf).to_bytes(2) + leaf for leaf in encoded)
