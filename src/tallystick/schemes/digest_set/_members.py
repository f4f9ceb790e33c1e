"""A model of the tree that an archive would unpack to, which refuses what two unpackers could read differently."""

from tallystick.schemes.digest_set._errors import DigestSetError, entry_error
from tallystick.schemes.digest_set._folders import LINK, LINK_TO_NO_FILE

LONGEST_PATH = 4096
_MOST_ENTRIES = 2_000_000
_MOST_PATH_BYTES = 512 << 20
_MOST_LINK_HOPS = 40
# An archive may unpack to a fixed size or to a multiple of its own size, whichever is larger. The multiple is above the
# best ratio that deflate can reach, 1,032 to 1.
_ANY_ARCHIVE_BYTES = 16 << 30
_HIGHEST_RATIO = 1100


class Members:
    """The files, folders and links of one archive, collected as its entries are read.

    A reader calls `admit` for each entry and then the matching `add_*` method. `digests` gives the result. A
    `stored_name` is a name as the archive spells it, and a `path` is that name normalised.
    """

    def __init__(self, archive_size: int, links: str) -> None:
        self.files: dict[bytes, bytes] = {}
        self._links: dict[bytes, bytes] = {}
        self._folders = {b""}
        self._link_rule = links
        self._limit = max(_ANY_ARCHIVE_BYTES, _HIGHEST_RATIO * archive_size)
        self._unpacked = 0
        self._entries = 0
        self._path_bytes = 0

    def admit(self, stored_name: bytes, size: int) -> None:
        """Count an entry against the limits, before any of it is read."""
        self._unpacked += size
        self._entries += 1
        if size < 0:
            raise entry_error(stored_name, "has a negative size")
        if len(stored_name) > LONGEST_PATH:
            raise entry_error(stored_name, f"is a path of more than {LONGEST_PATH:,} bytes")
        if self._unpacked > self._limit:
            raise DigestSetError(f"the archive unpacks to more than {self._limit:,} bytes")
        if self._entries > _MOST_ENTRIES:
            raise DigestSetError(f"the archive has more than {_MOST_ENTRIES:,} entries")
        self._count(stored_name)

    def add_folder(self, stored_name: bytes) -> None:
        self._make_folders(_path(stored_name))

    def add_file(self, stored_name: bytes, digest: bytes) -> None:
        self.files[self._claim(stored_name)] = digest

    def add_link(self, stored_name: bytes, target: bytes) -> None:
        """Add a symbolic link, unless the rule for links is "error"."""
        if self._link_rule == "error":
            raise entry_error(stored_name, LINK)
        if len(target) > LONGEST_PATH:
            raise entry_error(stored_name, f"links to a path of more than {LONGEST_PATH:,} bytes")
        self._count(target)
        self._links[self._claim(stored_name)] = target

    def add_hard_link(self, stored_name: bytes, stored_target: bytes) -> None:
        """Add a hard link as a copy of the earlier file or symbolic link that it names."""
        target = _path(stored_target)
        if target in self._links:
            self.add_link(stored_name, self._links[target])
        elif target in self.files:
            self.add_file(stored_name, self.files[target])
        else:
            raise entry_error(stored_name, "is a hard link to no earlier file")

    def digests(self) -> dict[bytes, bytes]:
        """Return each file's SHA-256 by path. If links are followed, each link counts as a copy of its target."""
        followed = self._links if self._link_rule == "follow" else {}
        return self.files | {link: self._follow(link) for link in followed}

    def _count(self, path: bytes) -> None:
        """Count a path against the limit on the total size of all paths."""
        self._path_bytes += len(path)
        if self._path_bytes > _MOST_PATH_BYTES:
            raise DigestSetError(f"the archive's paths add up to more than {_MOST_PATH_BYTES:,} bytes")

    def _claim(self, stored_name: bytes) -> bytes:
        """Return the path for a new file or link, after checking that it is free and recording its parent folders."""
        path = _path(stored_name)
        if path in self.files or path in self._links:
            raise entry_error(path, "is in the archive twice")
        if path in self._folders or stored_name.endswith(b"/"):
            raise entry_error(stored_name, "is both a file and a folder")
        self._make_folders(path.rpartition(b"/")[0])
        return path

    def _make_folders(self, path: bytes) -> None:
        while path not in self._folders:
            if path in self.files or path in self._links:
                raise entry_error(path, "is both a file and a folder")
            self._count(path)
            self._folders.add(path)
            path = path.rpartition(b"/")[0]

    def _follow(self, link: bytes) -> bytes:
        """Return the digest of the file that a chain of symbolic links leads to."""
        path: bytes | None = link
        for _ in range(_MOST_LINK_HOPS):
            if path in self._links:
                path = self._target(path)
        if path not in self.files:
            raise entry_error(link, LINK_TO_NO_FILE)
        return self.files[path]

    def _target(self, link: bytes) -> bytes | None:
        """Return the path that a link points to, or None if it leaves the archive or passes through a non-folder."""
        if self._links[link].startswith(b"/"):
            return None
        path = link.rpartition(b"/")[0]
        for step in self._links[link].split(b"/"):
            if path not in self._folders or (step == b".." and not path):
                return None
            if step == b"..":
                path = path.rpartition(b"/")[0]
            elif step not in (b"", b"."):
                path = path + b"/" + step if path else step
        return path


def _path(stored_name: bytes) -> bytes:
    """Return a stored name without empty and `.` segments. Refuse an absolute name, `..` and NUL."""
    steps = [step for step in stored_name.split(b"/") if step not in (b"", b".")]
    if stored_name.startswith(b"/") or b".." in steps:
        raise entry_error(stored_name, "is absolute or has .. in it, so it could unpack outside the folder")
    if b"\0" in stored_name:
        raise entry_error(stored_name, "has a NUL in its name")
    return b"/".join(steps)
