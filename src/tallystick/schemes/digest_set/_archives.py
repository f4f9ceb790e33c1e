"""Recognising a zip or tar archive, and hashing its files without extracting them."""

import io
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from tallystick.errors import quoted
from tallystick.schemes.digest_set._errors import DigestSetError
from tallystick.schemes.digest_set._members import Members
from tallystick.schemes.digest_set._options import TreeOptions
from tallystick.schemes.digest_set._tar import is_tar, read_tar
from tallystick.schemes.digest_set._zip import read_zip

_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, struct.error, EOFError, OSError),
    # The standard library raises these on nonsensical values in a header.
    *(ValueError, OverflowError, IndexError, NotImplementedError, RecursionError),
)


def is_archive(file: IO[bytes]) -> bool:
    with _damage_reported():
        return is_tar(file) or zipfile.is_zipfile(file)


def file_digests(file: IO[bytes], options: TreeOptions) -> dict[bytes, bytes]:
    """Return the SHA-256 of each file in the archive, by path."""
    members = Members(file.seek(0, io.SEEK_END), options.links)
    with _damage_reported():
        # Tar is tried first. A zip is recognised by its end, so a tar whose last member is a zip would pass for one.
        if is_tar(file):
            read_tar(file, members)
        elif zipfile.is_zipfile(file):
            read_zip(file, members, options)
        else:
            raise DigestSetError("dirHash needs a folder, a whole zip, or a tar that is plain or in gzip, bzip2 or xz")
    return members.digests()


@contextmanager
def _damage_reported() -> Iterator[None]:
    """Turn the many errors that a damaged archive can cause into `DigestSetError`."""
    try:
        yield
    except DigestSetError:
        raise
    except _DAMAGE as error:
        raise DigestSetError(f"the archive is damaged or unreadable: {quoted(str(error))}") from None
