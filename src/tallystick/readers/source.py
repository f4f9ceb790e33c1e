"""Reads the bytes of a file or pipe, in as many passes as needed.

Every pass stops at the size that the file had at first, so anything appended later is ignored. A file that shrinks or
is replaced is refused.
"""

import gzip
import hashlib
import os
import shutil
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

from tallystick.readers.record import Unreadable

CHUNK_BYTES = 1 << 16
_SPOOL_MEMORY_BYTES = 8 << 20
_GZIP_MAGIC = b"\x1f\x8b"
# A small gzip file can unpack to hours of blank lines. They consist of these bytes, in any format and encoding.
_BLANK = b' \t\r\n\v\f\0\x1e,;|"\xef\xbb\xbf\xfe\xff'
_MAX_BLANK_BYTES = 16 << 20


class Reading:
    """One pass over a source. It keeps its own offset, because all passes over a copied pipe share one file object."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file = file
        self.size = size
        self.offset = 0

    def seek(self, offset: int, /) -> None:
        self.offset = offset

    def read(self, count: int, /) -> bytes:
        count = min(count, self.size - self.offset)
        with _reporting_os_errors():
            self._file.seek(self.offset)
            data = self._file.read(count)
        if len(data) < count:
            raise Unreadable("the file became shorter while it was being read")
        self.offset += count
        return data

    def chunks(self) -> Iterator[bytes]:
        """Yield the content in chunks, unpacked if it is gzipped."""
        packed = self.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
        self.seek(0)
        content = gzip.GzipFile(fileobj=self, mode="rb") if packed else self
        chunks = iter(lambda: content.read(CHUNK_BYTES), b"")
        try:
            yield from _limiting_blanks(chunks) if packed else chunks
        except EOFError:
            raise Unreadable("the gzip data is cut short; copy or download the file again") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise Unreadable(f"the gzip data is damaged ({error})") from None


class Source:
    """Input that can be read repeatedly: a regular file, reopened for each pass, or a temporary copy of a pipe."""

    def __init__(self, path: str | None) -> None:
        """A `path` of None is standard input."""
        self._spool: IO[bytes] | None = None
        with _reporting_os_errors():
            if path is None:
                if sys.stdin is None:
                    raise Unreadable("it is closed")
                self._copy_aside(sys.stdin.buffer)
                return
            self._path = Path(path).absolute()
            if self._path.is_dir():
                raise Unreadable("this is a folder; name the files in it")
            with self._path.open("rb") as file:
                self._status = os.fstat(file.fileno())
                self.size = self._status.st_size
                if not stat.S_ISREG(self._status.st_mode):
                    self._copy_aside(file)

    def _copy_aside(self, pipe: IO[bytes]) -> None:
        self._spool = SpooledTemporaryFile(_SPOOL_MEMORY_BYTES)  # noqa: SIM115
        try:
            shutil.copyfileobj(pipe, self._spool)
        except OSError as error:
            self.close()
            raise Unreadable(f"cannot copy it to the temporary folder (TMPDIR): {error}") from None
        self.size = self._spool.tell()

    @contextmanager
    def open(self) -> Iterator[Reading]:
        """Start a new pass from the first byte."""
        if self._spool is not None:
            yield Reading(self._spool, self.size)
            return
        with _reporting_os_errors():
            file = self._path.open("rb")
        with file:
            if not os.path.samestat(os.fstat(file.fileno()), self._status):
                raise Unreadable("the file was replaced while it was being read")
            yield Reading(file, self.size)

    def digest(self) -> bytes:
        """Return the SHA-256 of the raw bytes."""
        hashed = hashlib.sha256()
        with self.open() as reading:
            while chunk := reading.read(CHUNK_BYTES):
                hashed.update(chunk)
        return hashed.digest()

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()


def _limiting_blanks(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Refuse too long a run of blank chunks. They are held back until it ends, since parsing them would be slow."""
    held: list[bytes] = []
    for chunk in chunks:
        held.append(chunk)
        if chunk.lstrip(_BLANK):
            yield from held
            held.clear()
        elif len(held) * CHUNK_BYTES > _MAX_BLANK_BYTES:
            raise Unreadable(
                f"the gzip data has over {_MAX_BLANK_BYTES >> 20} MiB of blank lines in a row; "
                "if that is intended, unpack it first"
            )
    yield from held


@contextmanager
def _reporting_os_errors() -> Iterator[None]:
    try:
        yield
    except Unreadable:
        raise
    except (OSError, ValueError) as error:  # ValueError: a NUL in the path, or a closed file.
        raise Unreadable(f"cannot read it: {getattr(error, 'strerror', None) or error}") from None
