"""Checks for content that a zip can contain without affecting its dirHash: unlisted data, and second names."""

import struct
import zipfile
from typing import IO

from tallystick.schemes.digest_set._errors import DigestSetError, entry_error

_LOCAL_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of the name and of the extra fields.
_FIELD_HEADER = struct.Struct("<HH")
_HAS_DESCRIPTOR = 0x8
# A data descriptor may or may not have a signature, and has sizes of 32 or 64 bits. All are too short to hide an entry.
_DESCRIPTOR_SIZES = (12, 16, 20, 24)
_UNICODE_PATH = 0x7075


def check_no_gaps(archive: zipfile.ZipFile, file: IO[bytes]) -> None:
    """Check that the listed entries fill the zip from its first byte to its central directory, without overlapping.

    The digest would not cover other data, yet a shell would run a script placed before the entries, and a streaming
    unpacker would extract an unlisted entry placed between them.
    """
    end = archive.start_dir
    for entry in sorted(archive.infolist(), key=lambda entry: entry.header_offset, reverse=True):
        file.seek(entry.header_offset)
        header_size = _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
        gap = end - (entry.header_offset + header_size + entry.compress_size)
        if gap not in (_DESCRIPTOR_SIZES if entry.flag_bits & _HAS_DESCRIPTOR else (0,)):
            raise DigestSetError("the zip has data between its entries, or entries that overlap")
        end = entry.header_offset
    if end:
        raise DigestSetError("the zip has data before its first entry")


def check_one_name(entry: zipfile.ZipInfo, name: bytes) -> None:
    """Check that the entry has no Unicode Path extra field that gives it a different name.

    Info-ZIP unpacks an entry under the name in that field, whereas Go ignores the field.
    """
    start = 0
    while start + _FIELD_HEADER.size <= len(entry.extra):
        kind, size = _FIELD_HEADER.unpack_from(entry.extra, start)
        start += _FIELD_HEADER.size
        # The name follows a version byte and a checksum. An empty one means the stored name.
        if kind == _UNICODE_PATH and entry.extra[start + 5 : start + size] not in (name, b""):
            raise entry_error(name, "has a second name in an extra field")
        start += size
