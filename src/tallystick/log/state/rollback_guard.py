"""What a log remembers in the data folder, so that a database from a backup cannot pass for the present one."""

import os
import re
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from tallystick.errors import StorageError
from tallystick.files import file_errors, replace_private, sync_folder, write_private
from tallystick.log.state.erasure_journal import Journal

if sys.platform != "win32":
    import fcntl

_LINE = re.compile(rb"(([0-9]{16}) ([0-9a-f]{64}) ([0-9a-f]{32})) ([0-9a-f]{8})\r?\n")
_WAIT_FOR_WRITERS = 5.0


class HighWaterMark(NamedTuple):
    size: int
    root: str
    settings_digest: bytes


# After a restore to a folder that remembered nothing. Every tree is behind it.
UNKNOWN = HighWaterMark(10**16 - 1, "0" * 64, bytes(16))


class RollbackGuard:
    def __init__(self, folder: Path, name: str) -> None:
        self._files = [folder / "memory" / f"{name}.{part}" for part in ("head", "settings", "erasures", "restoring")]
        self._head, self._settings, erasures, self._restoring = self._files
        self.erasures = Journal(erasures)

    def read_mark(self) -> HighWaterMark | None:
        """The latest head that was committed from this folder."""
        with file_errors(self._head), suppress(FileNotFoundError), self._head.open("rb", buffering=0) as file:
            return self._read(file)
        return None

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Open the head's file before a commit, which must not happen if it could not then be remembered."""
        with self._open() as file, _locked(file.fileno(), "the log is being restored; try again", shared=True):
            yield file

    @contextmanager
    def without_writers(self) -> Iterator[None]:
        """A server may still have the old database open. A commit there, during a restore, would fork the log."""
        refusal = "another program is writing to the log: stop all servers before a restore"
        with self._open() as file, _locked(file.fileno(), refusal, wait=_WAIT_FOR_WRITERS):
            yield

    def advance(self, file: IO[bytes], head: HighWaterMark) -> None:
        """Call after the commit. Nothing is synced: after a power cut, a memory that lags only protects less."""
        with suppress(OSError, StorageError), self._exclusively():
            known = self._read(file)
            if known is None or known.size < head.size or (known[:2] == head[:2] and known != head):
                file.seek(0)
                file.write(_format(head))

    def replace(self, head: HighWaterMark) -> None:
        with self._open() as file, file_errors(self._head):
            file.write(_format(head))
            file.truncate()
            os.fsync(file.fileno())
            sync_folder(self._head.parent)

    def settings(self) -> bytes:
        return _contents(self._settings)

    def keep_settings(self, document: bytes) -> None:
        """Call before the commit, so that no crash leaves an erased text here. The head's digest says if it counts."""
        if document == self.settings():
            return
        # Should this commit fail, the next then finds that the digest is not its own, and writes the document again.
        with self._open() as file, file_errors(self._head), self._exclusively():
            if known := self._read(file):
                file.seek(0)
                file.write(_format(known._replace(settings_digest=bytes(16))))
        replace_private(self._settings, document)

    def restoring(self) -> bytes:
        """What a restore noted before its commit, if it did not get as far as replacing the head."""
        return _contents(self._restoring)

    def begin_restoring(self, note: bytes) -> None:
        replace_private(self._restoring, note)

    def end_restoring(self, head: HighWaterMark) -> None:
        self.replace(head)
        with file_errors(self._restoring):
            self._restoring.unlink(missing_ok=True)

    def clear(self) -> None:
        with file_errors(self._head):
            for path in self._files:
                path.unlink(missing_ok=True)

    def _open(self) -> IO[bytes]:
        with file_errors(self._head):
            with suppress(FileNotFoundError):
                return self._head.open("r+b", buffering=0)
            if not (folder := self._head.parent.parent).exists():
                raise StorageError(f"the data folder {folder} is missing: make it on a disk that outlasts this program")
            self._head.parent.mkdir(mode=0o700, exist_ok=True)
            write_private(self._head, b"", append=True)
            return self._head.open("r+b", buffering=0)

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        """Between reading the head and writing it, or a slow writer would put an earlier one back."""
        if sys.platform == "win32":
            yield
            return
        descriptor = os.open(self._head.parent, os.O_RDONLY)
        try:
            with _locked(descriptor, f"another program keeps {self._head.parent} locked", wait=_WAIT_FOR_WRITERS):
                yield
        finally:
            os.close(descriptor)

    def _read(self, file: IO[bytes]) -> HighWaterMark | None:
        for _ in range(100):  # Another process may be in the middle of its write.
            file.seek(0)
            line = file.read(256)
            if not line.strip(b"\0"):
                return None
            match = _LINE.fullmatch(line)
            if match and int(match[5], 16) == zlib.crc32(match[1]):
                return HighWaterMark(int(match[2]), match[3].decode(), bytes.fromhex(match[4].decode()))
        raise StorageError(
            f"{self._head} is damaged. Check the log with `tallystick verify --since` and your latest checkpoint, "
            "then delete that file"
        )


@contextmanager
def _locked(descriptor: int, refusal: str, *, shared: bool = False, wait: float = 0) -> Iterator[None]:
    """Does nothing where the system or the disk has no such locks."""
    deadline, is_held = time.monotonic() + wait, False
    while sys.platform != "win32" and not is_held:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            is_held = True
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise StorageError(refusal) from None
            time.sleep(0.001)
        except OSError:
            break
    try:
        yield
    finally:
        if is_held:  # To close would not do: a child that was forked meanwhile shares the lock.
            fcntl.flock(descriptor, fcntl.LOCK_UN)


def _contents(path: Path) -> bytes:
    with file_errors(path), suppress(FileNotFoundError):
        return path.read_bytes()
    return b""


def _format(head: HighWaterMark) -> bytes:
    line = f"{head.size:016} {head.root} {head.settings_digest.hex()}".encode()
    return b"%s %08x\n" % (line, zlib.crc32(line))
