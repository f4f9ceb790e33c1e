"""What a log remembers in the data folder, so that a database from a backup cannot pass for the present one."""

import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

import msgspec

from tallystick.errors import StorageError
from tallystick.evidence.erasures import ErasedRange
from tallystick.log.files import file_errors, replace_private, sync_folder, write_private

_LINE = re.compile(rb"(([0-9]{16}) ([0-9a-f]{64}) ([0-9a-f]{32})) ([0-9a-f]{8})\r?\n")


class Remembered(NamedTuple):
    size: int
    root: str
    settings_digest: bytes


# After a restore to a folder that remembered nothing. Every tree is behind it.
UNKNOWN = Remembered(10**16 - 1, "0" * 64, bytes(16))


class PastErasure(msgspec.Struct, frozen=True):
    """What an erasure entry took. It holds only what that entry keeps for good."""

    index: int
    tenant: int
    ranges: list[ErasedRange]
    forgot_group: bool


class Memory:
    def __init__(self, folder: Path, name: str) -> None:
        self.head_file, self._settings_file, self.erasures_file = (
            folder / "memory" / f"{name}.{part}" for part in ("head", "settings", "erasures")
        )

    def recall(self) -> Remembered | None:
        """The latest head that was committed from this folder."""
        with file_errors(self.head_file), suppress(FileNotFoundError), self.head_file.open("rb", buffering=0) as file:
            return self._read(file)
        return None

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Open the head's file before a commit, which must not happen if it could not then be remembered."""
        with file_errors(self.head_file):
            try:
                file = self.head_file.open("r+b", buffering=0)
            except FileNotFoundError:
                self.head_file.parent.mkdir(mode=0o700, exist_ok=True)
                write_private(self.head_file, b"", append=True)
                file = self.head_file.open("r+b", buffering=0)
        with file:
            yield file

    def remember(self, file: IO[bytes], head: Remembered) -> None:
        """Call after the commit. Nothing is synced: after a power cut, a memory that lags only protects less."""
        with suppress(OSError, StorageError):
            known = self._read(file)
            if known is None or known.size < head.size:
                file.seek(0)
                file.write(_format(head))

    def replace(self, head: Remembered | None) -> None:
        with self.opened() as file, file_errors(self.head_file):
            file.write(b"" if head is None else _format(head))
            file.truncate()
            os.fsync(file.fileno())
            sync_folder(self.head_file.parent)

    def settings(self) -> bytes:
        with file_errors(self._settings_file), suppress(FileNotFoundError):
            return self._settings_file.read_bytes()
        return b""

    def keep_settings(self, document: bytes) -> None:
        """Call before the commit, so that no crash leaves an erased text here. The head's digest says if it counts."""
        replace_private(self._settings_file, document)

    def erasures(self) -> Iterator[PastErasure]:
        with file_errors(self.erasures_file), suppress(FileNotFoundError), self.erasures_file.open("rb") as file:
            for line in file:
                with suppress(msgspec.DecodeError):  # A crash cut it short, before its erasure was committed.
                    yield msgspec.json.decode(line, type=PastErasure)

    def note_erasures(self, erasures: Iterable[PastErasure]) -> None:
        """Call before the commit. To erase again what was only meant to be erased is the lesser harm."""
        with file_errors(self.erasures_file):
            write_private(self.erasures_file, b"\n" + msgspec.json.Encoder().encode_lines(erasures), append=True)
            sync_folder(self.erasures_file.parent)

    def keep_erasures(self, erasures: Iterable[PastErasure]) -> None:
        replace_private(self.erasures_file, msgspec.json.Encoder().encode_lines(erasures))

    def clear(self) -> None:
        with file_errors(self.head_file):
            for path in (self.head_file, self._settings_file, self.erasures_file):
                path.unlink(missing_ok=True)

    def _read(self, file: IO[bytes]) -> Remembered | None:
        for _ in range(100):  # Another process may be in the middle of its write.
            file.seek(0)
            line = file.read(256)
            if not line.strip(b"\0"):
                return None
            match = _LINE.fullmatch(line)
            if match and int(match[5], 16) == zlib.crc32(match[1]):
                return Remembered(int(match[2]), match[3].decode(), bytes.fromhex(match[4].decode()))
        raise StorageError(
            f"{self.head_file} is damaged. Check the log with `tallystick verify --since` and your latest checkpoint, "
            "then delete that file"
        )


def _format(head: Remembered) -> bytes:
    line = f"{head.size:016} {head.root} {head.settings_digest.hex()}".encode()
    return b"%s %08x\n" % (line, zlib.crc32(line))
