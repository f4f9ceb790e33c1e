"""Reading a plain or compressed tar in order, including a check of what follows its last entry."""

import bz2
import gzip
import hashlib
import lzma
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import IO, Any, cast

from tallystick.schemes.digest_set._errors import DigestSetError, entry_error
from tallystick.schemes.digest_set._folders import SPECIAL
from tallystick.schemes.digest_set._members import Members
from tallystick.schemes.digest_set._parallel import CHUNK

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_LARGEST_HEADER = 1 << 20
_LONGEST_PADDING = 64 << 20


def is_tar(file: IO[bytes]) -> bool:
    """Return whether the file, once decompressed, starts with a tar header or is an empty tar."""
    with _decompressed(file) as stream:
        block = stream.read(tarfile.BLOCKSIZE)
        return _is_header(block) or _is_end(block, stream)


def read_tar(file: IO[bytes], members: Members) -> None:
    """Hash the tar's files, and add all of its entries to `members`."""
    with _decompressed(file) as stream:
        _read_entries(stream, members)


@contextmanager
def _decompressed(file: IO[bytes]) -> Iterator[IO[bytes]]:
    file.seek(0)
    head = file.read(tarfile.BLOCKSIZE)
    file.seek(0)
    modules = [module for magic, module in _COMPRESSIONS.items() if head.startswith(magic)]
    # A plain tar starts with a file's name, which could begin with bzip2's magic bytes, BZh.
    with modules[0].open(file) if modules and not _is_header(head) else nullcontext(file) as stream:
        yield stream


def _is_header(block: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True


def _is_end(block: bytes, rest: IO[bytes]) -> bool:
    """Return whether `block` is a whole block of zeros, followed in `rest` by nothing but a bounded run of zeros.

    Reading to the end also makes the decompressor verify its checksum.
    """
    if block != bytes(tarfile.BLOCKSIZE):
        return False
    for _ in range(_LONGEST_PADDING // CHUNK + 1):
        chunk = rest.read(CHUNK)
        if not chunk or chunk != bytes(len(chunk)):
            return not chunk
    return False


class _Source:
    """A wrapper for the stream that tarfile reads, which guards against two of tarfile's habits.

    tarfile takes a damaged header for the end of the archive, so `last_read` keeps that block for the caller to check.
    It also reads an extended header of any size into memory, so the size of each read is limited.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.last_read = b""

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_HEADER:
            raise DigestSetError(f"the archive has a header of more than {_LARGEST_HEADER:,} bytes")
        self.last_read = self._stream.read(size)
        return self.last_read

    def seek(self, position: int) -> int:
        return self._stream.seek(position)

    def tell(self) -> int:
        return self._stream.tell()


def _read_entries(stream: IO[bytes], members: Members) -> None:
    source = _Source(stream)
    with tarfile.open(fileobj=cast(IO[bytes], source), mode="r:", encoding="utf-8") as archive:
        while entry := archive.next():
            # tarfile would otherwise keep every header in memory.
            archive.members.clear()  # type: ignore[attr-defined]
            name, target = (text.encode(errors="surrogateescape") for text in (entry.name, entry.linkname))
            members.admit(name, entry.size)
            if entry.isreg():
                with cast(IO[bytes], archive.extractfile(entry)) as content:
                    hasher = hashlib.sha256()
                    while chunk := content.read(CHUNK):
                        hasher.update(chunk)
                members.add_file(name, hasher.digest())
            elif entry.isdir():
                members.add_folder(name)
            elif entry.issym():
                members.add_link(name, target)
            elif entry.islnk():
                members.add_hard_link(name, target)
            else:
                raise entry_error(name, SPECIAL if entry.isdev() else "is an unknown kind of entry")
    if not _is_end(source.last_read, stream):
        raise DigestSetError("the archive is cut short, has a damaged header, or has data after its end")
