"""The erasures that a data folder remembers, so that a restore can make them again."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import tee
from pathlib import Path

import msgspec

from tallystick.evidence.erasures import ErasedRange
from tallystick.evidence.handovers import KeyHistory
from tallystick.files import file_errors, replace_private, sync_folder, write_private
from tallystick.store.protocol import Snapshot


class PastErasure(msgspec.Struct, frozen=True):
    """What one tenant lost, and the erasure entry that says so. It holds only what that entry keeps for good."""

    lineage: str
    index: int
    id: str
    tenant: int
    ranges: list[ErasedRange]
    forgot_group: bool


def lineage_of(history: KeyHistory) -> str:
    """The id of the origin's first key. In another log, or under another origin, a position is another entry's."""
    return history.keys[0].verify_key.key_id


class Journal:
    """It is changed only under the log's write lock."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __iter__(self) -> Iterator[PastErasure]:
        with file_errors(self._path), suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file:
                with suppress(msgspec.DecodeError):  # A crash cut it short, before its erasure was committed.
                    yield msgspec.json.decode(line, type=PastErasure)

    def add(self, erasures: Iterable[PastErasure]) -> None:
        """Call before the commit. To erase again what was only meant to be erased is the lesser harm."""
        with file_errors(self._path):
            write_private(self._path, b"\n" + msgspec.json.Encoder().encode_lines(erasures), append=True)
            sync_folder(self._path.parent)

    def drop_uncommitted(self, view: Snapshot) -> None:
        """Forget each erasure that has no entry in this log, which must lack nothing."""
        size = view.end()
        noted, again = tee(erasure for erasure in self if erasure.index < size)
        entries = view.entries_at(erasure.index for erasure in again)
        absent = {erasure.id for erasure, entry in zip(noted, entries, strict=True) if entry.leaf.id != erasure.id}
        absent |= {erasure.id for erasure in self if erasure.index >= size}
        if absent:
            kept = (erasure for erasure in self if erasure.id not in absent)
            replace_private(self._path, msgspec.json.Encoder().encode_lines(kept))
