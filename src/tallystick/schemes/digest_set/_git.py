"""Git's object ids, computed from the bytes on disk."""

import hashlib
import os
import re
import stat
from functools import partial

from tallystick.schemes.digest_set._algorithms import GIT_SHA256, key_of
from tallystick.schemes.digest_set._errors import entry_error
from tallystick.schemes.digest_set._folders import SPECIAL, hash_file
from tallystick.schemes.digest_set._options import TreeOptions
from tallystick.schemes.digest_set._parallel import hash_each

_KINDS = {"gitBlob": b"blob", "gitTree": b"tree", "gitCommit": b"commit", "gitTag": b"tag"}
_FIRST_FIELDS = {"gitCommit": b"tree", "gitTag": b"object"}
FILE, EXECUTABLE, LINK, FOLDER, SUBMODULE = b"100644", b"100755", b"120000", b"40000", b"160000"

Entry = tuple[bytes, bytes]  # Mode and object id.


def object_hasher(algorithm: str, size: int) -> "hashlib._Hash":
    """Return a hasher that has been fed a git object's header, and expects the `size` bytes of its content."""
    return start_object(_KINDS[key_of(algorithm)], algorithm, size)


def can_begin(algorithm: str, head: bytes) -> bool:
    """Return whether a file that starts with `head` can be the algorithm's kind of object. Any file can be a blob."""
    field = _FIRST_FIELDS.get(key_of(algorithm))
    return field is None or bool(re.match(b"%s [0-9a-f]{%d}\n" % (field, digits(algorithm)), head))


def is_checkout(root: bytes) -> bool:
    """Return whether a folder is the top of a checkout. `root` must end in a separator."""
    return os.path.lexists(root + b".git")


def link_target(path: bytes) -> bytes:
    return os.readlink(path)  # noqa: PTH115 (Path would tidy the text that is hashed)


def tree_id(root: bytes, algorithm: str, options: TreeOptions) -> str:
    """Return the git tree id of the files below `root` as they are on disk. `root` must end in a separator."""
    from tallystick.schemes.digest_set._submodules import uninitialised

    entries = _submodules(algorithm, options)
    folders, files, links = _listing(root, set(entries))
    empty = set(folders) - {path.rpartition(b"/")[0] for path in (*folders, *files, *links, *entries)}
    for name, commit in uninitialised(root, set(folders), empty, digits(algorithm)).items():
        entries[name] = SUBMODULE, commit
    start_blob = partial(start_object, b"blob", algorithm)
    blobs = hash_each(files, lambda name, turn: hash_file(root, name, start_blob, turn), options.jobs)
    for name, (digest, mode) in zip(files, blobs, strict=True):
        entries[name] = EXECUTABLE if mode & stat.S_IXUSR else FILE, digest
    for name in links:
        entries[name] = LINK, object_id(b"blob", algorithm, link_target(root + name))

    trees: dict[bytes, dict[bytes, Entry]] = {folder: {} for folder in [b"", *folders]}
    for path, entry in entries.items():
        parent, _, name = path.rpartition(b"/")
        trees[parent][name] = entry
    for folder in reversed(folders):  # Children come before their parents.
        if trees[folder]:  # Git has no empty folders.
            parent, _, name = folder.rpartition(b"/")
            trees[parent][name] = FOLDER, _tree(algorithm, trees[folder])
    return _tree(algorithm, trees[b""]).hex()


def _listing(root: bytes, submodules: set[bytes]) -> tuple[list[bytes], list[bytes], list[bytes]]:
    """Return the relative paths of the folders, files and symbolic links below `root`, leaving out `submodules`.

    Each folder comes before its children.
    """
    folders, files, links = [], [], []
    unseen = set(submodules)
    waiting = [b""]
    while waiting:
        folder = waiting.pop()
        with os.scandir(root + folder) as entries:
            for entry in entries:
                name = folder + entry.name
                if entry.name == b".git":
                    if folder:
                        raise entry_error(folder[:-1], "is a nested repository; give its commit id as a submodule")
                elif entry.is_file(follow_symlinks=False):
                    files.append(name)
                elif entry.is_symlink():
                    links.append(name)
                elif not entry.is_dir():
                    raise entry_error(name, SPECIAL)
                elif name in submodules:
                    unseen.remove(name)
                else:
                    folders.append(name)
                    waiting.append(name + b"/")
    if unseen:
        raise entry_error(min(unseen), "is given as a submodule, but is not a folder of this tree")
    return folders, files, links


def _submodules(algorithm: str, options: TreeOptions) -> dict[bytes, Entry]:
    """Return the tree entry of each submodule in `options`, by path."""
    entries = {}
    for path, commit in options.submodules.items():
        name = os.fsencode(path.removesuffix("/"))
        if not isinstance(commit, str) or not re.fullmatch(f"[0-9a-fA-F]{{{digits(algorithm)}}}", commit):
            raise entry_error(name, f"needs a commit id of {digits(algorithm)} hex digits")
        entries[name] = SUBMODULE, bytes.fromhex(commit)
    return entries


def _tree(algorithm: str, entries: dict[bytes, Entry]) -> bytes:
    """Return the id of one tree object, given its entries by name."""
    # Git sorts a folder as though its name ended in a slash. The DigestSet specification omits this rule.
    names = sorted(entries, key=lambda name: name + b"/" if entries[name][0] == FOLDER else name)
    content = b"".join(b"%s %s\0%s" % (entries[name][0], name, entries[name][1]) for name in names)
    return object_id(b"tree", algorithm, content)


def object_id(kind: bytes, algorithm: str, content: bytes) -> bytes:
    hasher = start_object(kind, algorithm, len(content))
    hasher.update(content)
    return hasher.digest()


def start_object(kind: bytes, algorithm: str, size: int) -> "hashlib._Hash":
    header = b"%s %d\0" % (kind, size)
    return hashlib.sha256(header) if algorithm.endswith(GIT_SHA256) else hashlib.sha1(header)


def digits(algorithm: str) -> int:
    return 64 if algorithm.endswith(GIT_SHA256) else 40
