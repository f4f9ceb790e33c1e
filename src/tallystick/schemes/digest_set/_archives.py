"""The files of a zip or tar archive, hashed where they lie. Nothing is extracted."""

import bz2
import gzip
import hashlib
import io
import lzma
import stat
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from threading import Lock
from typing import IO, Any, cast

from tallystick.errors import quoted
from tallystick.schemes.digest_set._errors import DigestSetError, entry_error
from tallystick.schemes.digest_set._folders import SPECIAL
from tallystick.schemes.digest_set._members import LONGEST_PATH, Members
from tallystick.schemes.digest_set._options import TreeOptions
from tallystick.schemes.digest_set._parallel import CHUNK, Turn, hash_each
from tallystick.schemes.digest_set._zip_layout import check_no_gaps, check_one_name

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_LARGEST_TAR_HEADER = 1 << 20
_LONGEST_TAR_PADDING = 64 << 20
_ZIP_ENCRYPTED, _ZIP_UTF8, _ZIP_FROM_UNIX = 0x1, 0x800, 3
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, struct.error, EOFError, OSError),
    *(ValueError, OverflowError, IndexError, NotImplementedError, RecursionError),  # From nonsense in headers.
)


def is_archive(file: IO[bytes]) -> bool:
    with _damage_reported():
        return _is_tar(file) or zipfile.is_zipfile(file)


def file_digests(file: IO[bytes], options: TreeOptions) -> dict[bytes, bytes]:
    """The SHA-256 of each file in the archive, by path."""
    members = Members(file.seek(0, io.SEEK_END), options.links)
    with _damage_reported():
        # Tar first: a zip is known by its end, which a tar whose last member is a zip shares.
        if _is_tar(file):
            with _decompressed(file) as stream:
                _read_tar(stream, members)
        elif zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                _read_zip(archive, members, options)
                if not options.go_zip:
                    check_no_gaps(archive, file)
        else:
            raise DigestSetError("dirHash needs a folder, a whole zip, or a tar that is plain or in gzip, bzip2 or xz")
    return members.digests()


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except DigestSetError:
        raise
    except _DAMAGE as error:
        raise DigestSetError(f"the archive is damaged or unreadable: {quoted(str(error))}") from None


@contextmanager
def _decompressed(file: IO[bytes]) -> Iterator[IO[bytes]]:
    file.seek(0)
    head = file.read(tarfile.BLOCKSIZE)
    file.seek(0)
    modules = [module for magic, module in _COMPRESSIONS.items() if head.startswith(magic)]
    # A plain tar starts with a file's name, which may well be BZh.
    with modules[0].open(file) if modules and not _is_tar_header(head) else nullcontext(file) as stream:
        yield stream


def _is_tar(file: IO[bytes]) -> bool:
    with _decompressed(file) as stream:
        block = stream.read(tarfile.BLOCKSIZE)
        return _is_tar_header(block) or _is_tar_end(block, stream)


def _is_tar_header(block: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True


def _is_tar_end(block: bytes, rest: IO[bytes]) -> bool:
    """A block of zeros, and only zeros after it. Reading to the end also checks the compression's checksum."""
    if block != bytes(tarfile.BLOCKSIZE):
        return False
    for _ in range(_LONGEST_TAR_PADDING // CHUNK + 1):
        chunk = rest.read(CHUNK)
        if not chunk or chunk != bytes(len(chunk)):
            return not chunk
    return False


class _TarSource:
    """Watches tarfile, which takes a damaged header for the end, and reads an extended header of any size whole."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.last_read = b""

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_TAR_HEADER:
            raise DigestSetError(f"the archive has a header of more than {_LARGEST_TAR_HEADER:,} bytes")
        self.last_read = self._stream.read(size)
        return self.last_read

    def seek(self, position: int) -> int:
        return self._stream.seek(position)

    def tell(self) -> int:
        return self._stream.tell()


def _read_tar(stream: IO[bytes], members: Members) -> None:
    source = _TarSource(stream)
    with tarfile.open(fileobj=cast(IO[bytes], source), mode="r:", encoding="utf-8") as archive:
        while entry := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]  # Or every header would stay in memory.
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
    if not _is_tar_end(source.last_read, stream):
        raise DigestSetError("the archive is cut short, has a damaged header, or has data after its end")


def _read_zip(archive: zipfile.ZipFile, members: Members, options: TreeOptions) -> None:
    files = []
    for entry in archive.infolist():
        name = _stored_name(entry)
        members.admit(name, entry.file_size)
        if entry.flag_bits & _ZIP_ENCRYPTED:
            raise entry_error(name, "is encrypted")
        # Go reads no other method, and zipfile unpacks the others without a bound on memory.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise entry_error(name, "is compressed by another method than deflate")
        kind = stat.S_IFMT(entry.external_attr >> 16) if entry.create_system == _ZIP_FROM_UNIX else 0
        if name.endswith(b"/") and entry.file_size:
            raise entry_error(name, "is a folder with content of its own")
        if options.go_zip:
            files.append(entry)
            continue
        check_one_name(entry, name)
        if name.endswith(b"/"):
            members.add_folder(name)
        elif kind == stat.S_IFLNK:
            with archive.open(entry) as content:
                members.add_link(name, content.read(LONGEST_PATH + 1))
        else:
            files.append(entry)

    for entry, digest in zip(files, _hash_zip_entries(archive, files, options.jobs), strict=True):
        name = _stored_name(entry)
        if not options.go_zip:
            members.add_file(name, digest)
        elif name in members.files:
            raise entry_error(name, "is in the archive twice")
        else:
            members.files[name] = digest


def _hash_zip_entries(archive: zipfile.ZipFile, entries: list[zipfile.ZipInfo], jobs: int | None) -> list[bytes]:
    opening = Lock()  # zipfile guards its reads, but not its count of open members.

    def hash_entry(entry: zipfile.ZipInfo, turn: Turn) -> bytes:
        turn.check(entry.file_size)
        hasher, size = hashlib.sha256(), 0
        with opening:
            content = archive.open(entry)
        try:
            while chunk := content.read(CHUNK):
                turn.check(entry.file_size)
                hasher.update(chunk)
                size += len(chunk)
        finally:
            with opening:
                content.close()
        if size != entry.file_size:
            raise entry_error(_stored_name(entry), "is shorter than the archive says")
        return hasher.digest()

    return hash_each(entries, hash_entry, jobs)


def _stored_name(entry: zipfile.ZipInfo) -> bytes:
    """The name's own bytes, which Go hashes, with zipfile's decoding undone."""
    return entry.orig_filename.encode("utf-8" if entry.flag_bits & _ZIP_UTF8 else "cp437")
