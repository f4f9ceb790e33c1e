"""Comparing the files of a checkout with a commit.

Every file is hashed, and every object is checked against its id, so the result rests on the commit's id alone. The
index is not consulted. Only the commit's own `.gitignore` and `.gitattributes` files count.
"""

import hashlib
import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Literal

from tallystick.schemes.digest_set import _git
from tallystick.schemes.digest_set._errors import DigestSetError, entry_error, shown_path
from tallystick.schemes.digest_set._folders import hash_file
from tallystick.schemes.digest_set._git import EXECUTABLE, FILE, FOLDER, LINK, SUBMODULE, Entry
from tallystick.schemes.digest_set._parallel import CHUNK, hash_each
from tallystick.schemes.digest_set._repository import Repository, open_repository

Finding = Literal["modified", "missing", "added", "mode", "moved", "ignored", "converted", "empty", "filtered"]

_DIFFERENCES: dict[Finding, str] = {
    "modified": "modified",
    "missing": "missing",
    "added": "not in the commit",
    "mode": "with another executable bit",
    "moved": "submodule at another commit",
}
# A correct checkout can have these, so they are differences only to a strict check.
_ALLOWANCES: dict[Finding, str] = {
    "ignored": "not in the commit, which ignores them",
    "converted": "equal only after git's conversion of line endings, modes, links or LFS files",
    "empty": "submodule not initialised",
}
_RULE_FILES = (b".gitignore", b".gitattributes")
_OPAQUE_ATTRIBUTES = (b"filter", b"ident", b"working-tree-encoding")
_LFS_POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize %d\n"


def compare(root: bytes, commit: str, jobs: int | None, *, strict: bool) -> tuple[list[str], list[str]]:
    """Return, in words, how a checkout and its submodules differ from `commit`, and what was allowed for."""
    findings: defaultdict[Finding, list[bytes]] = defaultdict(list)
    waiting = [(b"", bytes.fromhex(commit))]
    while waiting:
        folder, wanted = waiting.pop()
        with open_repository(root + folder) as repository:
            if folder and repository.head() != wanted:
                findings["moved"].append(folder[:-1])
                continue
            comparison = _Comparison(root + folder, repository)
            for finding, path in comparison.findings(wanted, jobs):
                findings[finding].append(folder + path)
            waiting += [(folder + path + b"/", inner) for path, inner in comparison.submodules.items()]

    def in_words(kinds: dict[Finding, str]) -> list[str]:
        return [f"{words}: {_some(findings[kind])}" for kind, words in kinds.items() if findings[kind]]

    differences = in_words(_DIFFERENCES | _ALLOWANCES if strict else _DIFFERENCES)
    if findings["filtered"] and not differences:
        reason = "is not as committed, which a filter or encoding in .gitattributes may explain; none is run to tell"
        raise entry_error(min(findings["filtered"]), reason)
    return differences, in_words(_ALLOWANCES)


def _some(paths: list[bytes]) -> str:
    return ", ".join(map(shown_path, sorted(paths)[:3])) + (f" and {len(paths) - 3:,} more" if paths[3:] else "")


class _Comparison:
    """The comparison of one repository's files. It leaves its initialised `submodules` to the caller."""

    def __init__(self, root: bytes, repository: Repository) -> None:
        self.submodules: dict[bytes, bytes] = {}
        self._root, self._repository = root, repository
        self._setting = cache(repository.setting)
        self._blob_id = partial(_git.object_id, b"blob", repository.algorithm)
        self._blob_hasher = partial(_git.start_object, b"blob", repository.algorithm)
        self._files: dict[bytes, Entry] = {}
        self._untracked: list[bytes] = []

    def findings(self, commit: bytes, jobs: int | None) -> Iterator[tuple[Finding, bytes]]:
        yield from self._walk(commit)
        names = list(self._files)
        blobs = hash_each(names, lambda name, turn: hash_file(self._root, name, self._blob_hasher, turn), jobs)
        unequal = []
        for name, (blob, mode_on_disk) in zip(names, blobs, strict=True):
            mode, wanted = self._files[name]
            if mode == LINK:  # Where links cannot be made, git writes the target into a file.
                as_file = blob == wanted and self._setting("core.symlinks") == b"false"
                yield "converted" if as_file else "modified", name
                continue
            if blob != wanted:
                unequal.append(name)
            if (mode == EXECUTABLE) != bool(mode_on_disk & stat.S_IXUSR):
                yield "converted" if self._setting("core.fileMode") == b"false" else "mode", name
        if unequal or self._untracked:
            self._load_rules()
            for name, attributes in self._repository.attributes(unequal).items():
                yield self._explain(name, attributes), name
            ignored = self._repository.ignored(self._untracked)
            for name in self._untracked:
                yield "ignored" if name in ignored else "added", name

    def _walk(self, commit: bytes) -> Iterator[tuple[Finding, bytes]]:
        """Go through the commit's trees beside the folders on disk, a level at a time, and collect the files.

        A tree is read only if its folder exists, so a small commit that expands to a vast tree costs nothing.
        """
        content = self._repository.objects(b"commit", [commit])[commit]
        if not _git.can_begin(self._repository.algorithm, content):
            raise DigestSetError(f"the commit {commit.hex()} names no tree")
        level = {b"": bytes.fromhex(content.split()[1].decode())}
        while level:
            trees, below = self._repository.objects(b"tree", level.values()), {}
            for folder, tree in level.items():
                with os.scandir(self._root + folder) as listing:
                    on_disk = {entry.name: entry for entry in listing if folder or entry.name != b".git"}
                for name, (mode, wanted) in _entries(tree, trees[tree]).items():
                    path, entry = folder + name, on_disk.pop(name, None)
                    if entry is None:
                        yield "missing", path
                    elif mode == FOLDER and entry.is_dir(follow_symlinks=False):
                        below[path + b"/"] = wanted
                    elif finding := self._meet(path, entry, mode, wanted):
                        yield finding, path
                self._untracked += self._files_in(folder, list(on_disk.values()))
            level = below

    def _meet(self, path: bytes, entry: os.DirEntry[bytes], mode: bytes, wanted: bytes) -> Finding | None:
        """Compare a link, or keep a file or a submodule for later."""
        if mode == SUBMODULE and entry.is_dir(follow_symlinks=False):
            if not _git.is_checkout(entry.path + b"/"):
                return "modified" if any(Path(os.fsdecode(entry.path)).iterdir()) else "empty"
            self.submodules[path] = wanted
        elif mode in (FILE, EXECUTABLE, LINK) and entry.is_file(follow_symlinks=False):
            self._files[path] = mode, wanted
        elif mode != LINK or not entry.is_symlink() or self._blob_id(_git.link_target(entry.path)) != wanted:
            return "modified"
        return None

    def _files_in(self, folder: bytes, entries: list[os.DirEntry[bytes]]) -> Iterator[bytes]:
        """Yield the path of everything but a folder among the entries and below them."""
        waiting = [(folder + entry.name, entry) for entry in entries]
        while waiting:
            path, entry = waiting.pop()
            if entry.is_dir(follow_symlinks=False):
                with os.scandir(entry.path) as listing:
                    waiting += [(path + b"/" + inner.name, inner) for inner in listing]
            else:
                yield path

    def _load_rules(self) -> None:
        ids = {
            path: blob
            for path, (mode, blob) in self._files.items()
            if path.rpartition(b"/")[2] in _RULE_FILES and mode != LINK
        }
        blobs = self._repository.objects(b"blob", ids.values())
        self._repository.use_rules({path: blobs[blob] for path, blob in ids.items()})

    def _explain(self, name: bytes, attributes: dict[bytes, bytes]) -> Finding:
        """Judge a file whose bytes are not those of its blob."""
        path, wanted = Path(os.fsdecode(self._root + name)), self._files[name][1]
        if attributes.get(b"filter") == b"lfs":
            with path.open("rb") as file:
                pointer = _LFS_POINTER % (hashlib.file_digest(file, "sha256").hexdigest().encode(), file.tell())
            return "converted" if self._blob_id(pointer) == wanted else "modified"
        is_text = attributes.get(b"text") == b"set" or not any(b"\0" in chunk for chunk in _with_lf(path))
        if is_text and self._gets_crlf(attributes):
            hasher = self._blob_hasher(sum(map(len, _with_lf(path))))
            for chunk in _with_lf(path):
                hasher.update(chunk)
            if hasher.digest() == wanted:
                return "converted"
        is_opaque = any(attributes.get(each, b"unset") != b"unset" for each in _OPAQUE_ATTRIBUTES)
        return "filtered" if is_opaque else "modified"

    def _gets_crlf(self, attributes: dict[bytes, bytes]) -> bool:
        """Return whether git may write a file with these attributes with CRLF in place of LF."""
        if attributes.get(b"text") == b"unset":
            return False
        if b"eol" in attributes:
            return attributes[b"eol"] == b"crlf"
        if self._setting("core.autocrlf") == b"true":
            return True
        return b"text" in attributes and (self._setting("core.eol") == b"crlf" or os.linesep == "\r\n")


def _entries(tree: bytes, content: bytes) -> dict[bytes, Entry]:
    """Parse a tree object, with each mode in its usual spelling. Refuse names that git would not check out."""
    pattern = re.compile(rb"([0-7]{5,7}) ([^\0/]+)\0(.{%d})" % len(tree), re.DOTALL)
    entries, position = {}, 0
    while position < len(content):
        match = pattern.match(content, position)
        if match is None or match[2] in entries or match[2].lower() in (b".", b"..", b".git"):
            raise DigestSetError(f"the commit's tree {tree.hex()} is malformed at byte {position}")
        mode = int(match[1], 8)
        usual = (EXECUTABLE if mode & stat.S_IXUSR else FILE) if stat.S_ISREG(mode) else b"%o" % stat.S_IFMT(mode)
        entries[match[2]], position = (usual, match[3]), match.end()
    return entries


def _with_lf(path: Path) -> Iterator[bytes]:
    """Yield a file's content in chunks, with LF for each CRLF."""
    with path.open("rb") as file:
        held = b""
        while chunk := file.read(CHUNK):
            chunk = (held + chunk).replace(b"\r\n", b"\n")
            held = b"\r" if chunk.endswith(b"\r") else b""
            yield chunk.removesuffix(held)
        yield held
