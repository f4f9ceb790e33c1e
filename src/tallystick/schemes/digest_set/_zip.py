"""Reading a zip, either as an unpacker would or, with `TreeOptions.go_zip`, as Go's dirhash does."""

import hashlib
import stat
import zipfile
from threading import Lock
from typing import IO

from tallystick.schemes.digest_set._errors import entry_error
from tallystick.schemes.digest_set._members import LONGEST_PATH, Members
from tallystick.schemes.digest_set._options import TreeOptions
from tallystick.schemes.digest_set._parallel import CHUNK, Turn, hash_each
from tallystick.schemes.digest_set._zip_layout import check_no_gaps, check_one_name

_ENCRYPTED, _UTF8, _FROM_UNIX = 0x1, 0x800, 3


def read_zip(file: IO[bytes], members: Members, options: TreeOptions) -> None:
    """Hash the zip's files, and add all of its entries to `members`."""
    with zipfile.ZipFile(file) as archive:
        _read_entries(archive, members, options)
        if not options.go_zip:
            check_no_gaps(archive, file)


def _read_entries(archive: zipfile.ZipFile, members: Members, options: TreeOptions) -> None:
    files = []
    for entry in archive.infolist():
        name = _stored_name(entry)
        members.admit(name, entry.file_size)
        if entry.flag_bits & _ENCRYPTED:
            raise entry_error(name, "is encrypted")
        # Go reads no other method, and zipfile unpacks the others without a bound on memory.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise entry_error(name, "is compressed by another method than deflate")
        kind = stat.S_IFMT(entry.external_attr >> 16) if entry.create_system == _FROM_UNIX else 0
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

    for entry, digest in zip(files, _hash_entries(archive, files, options.jobs), strict=True):
        name = _stored_name(entry)
        if not options.go_zip:
            members.add_file(name, digest)
        elif name in members.files:
            raise entry_error(name, "is in the archive twice")
        else:
            members.files[name] = digest


def _hash_entries(archive: zipfile.ZipFile, entries: list[zipfile.ZipInfo], jobs: int | None) -> list[bytes]:
    # zipfile locks its reads, but not its count of open members, so opening and closing need a lock of ours.
    opening = Lock()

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
    """Return the bytes of the entry's name, which are what Go hashes, by undoing zipfile's decoding."""
    return entry.orig_filename.encode("utf-8" if entry.flag_bits & _UTF8 else "cp437")
