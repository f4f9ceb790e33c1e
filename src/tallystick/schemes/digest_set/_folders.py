"""Listing and hashing the files of a folder. Paths are bytes, so they are sorted and hashed as they are on disk."""

import hashlib
import os
import stat
from collections.abc import Callable

from tallystick.schemes.digest_set._errors import entry_error
from tallystick.schemes.digest_set._options import TreeOptions
from tallystick.schemes.digest_set._parallel import CHUNK, Turn, hash_each

LINK = "is a symbolic link; choose whether links are followed or skipped"
LINK_TO_NO_FILE = "is a link that does not lead to a file; it can only be skipped"
SPECIAL = "is a pipe, socket or device, which has no digest"

# Without O_NONBLOCK, opening would hang if a named pipe replaced a file after the folder was listed.
_READ = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


def file_digests(root: bytes, options: TreeOptions) -> dict[bytes, bytes]:
    """Return the SHA-256 of each file below `root`, by relative path. `root` must end in a separator."""
    return named_digests(root, _file_names(root, options.links), options.jobs)


def named_digests(root: bytes, names: list[bytes], jobs: int | None) -> dict[bytes, bytes]:
    """Return the SHA-256 of each of these files below `root`."""
    digests = hash_each(names, lambda name, turn: hash_file(root, name, _sha256, turn)[0], jobs)
    return dict(zip(names, digests, strict=True))


def hash_file(root: bytes, name: bytes, start: "Callable[[int], hashlib._Hash]", turn: Turn) -> tuple[bytes, int]:
    """Return a file's digest and mode. `start` makes the hasher for a file of a given size."""
    descriptor = os.open(root + name, _READ)
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            raise entry_error(name, SPECIAL)
        size = left = status.st_size
        hasher = start(size)
        while True:
            turn.check(size)
            # Asking for one byte more than is left detects a file that grew, and saves a final empty read.
            chunk = os.read(descriptor, left + 1 if left < CHUNK else CHUNK)
            hasher.update(chunk)
            left -= len(chunk)
            if left == 0 and len(chunk) < CHUNK:
                return hasher.digest(), status.st_mode
            if left < 0 or not chunk:
                raise entry_error(name, "changed size while it was read")
    finally:
        os.close(descriptor)


def _sha256(size: int) -> "hashlib._Hash":
    return hashlib.sha256()


def _file_names(root: bytes, links: str) -> list[bytes]:
    """Return the relative path of each file below `root`, treating symbolic links as `TreeOptions.links` says."""
    names = []
    folders = [b""]
    while folders:
        folder = folders.pop()
        with os.scandir(root + folder) as entries:
            for entry in entries:
                name = folder + entry.name
                if entry.is_file(follow_symlinks=False):
                    names.append(name)
                elif entry.is_dir(follow_symlinks=False):
                    folders.append(name + b"/")
                elif not entry.is_symlink():
                    raise entry_error(name, SPECIAL)
                elif links == "error":
                    raise entry_error(name, LINK)
                elif links == "follow":
                    if not entry.is_file():
                        raise entry_error(name, LINK_TO_NO_FILE)
                    names.append(name)
    return names
