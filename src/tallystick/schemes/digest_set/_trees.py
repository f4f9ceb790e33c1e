"""Computing the digests of a folder. `_checkout` is imported only where it is needed, since it loads `subprocess`."""

import os
from pathlib import Path

from tallystick.schemes.digest_set import _folders, _git
from tallystick.schemes.digest_set._algorithms import key_of
from tallystick.schemes.digest_set._dir_hash import dir_hash
from tallystick.schemes.digest_set._errors import DigestSetError
from tallystick.schemes.digest_set._options import TreeOptions

KEYS = ("dirHash", "gitTree", "gitCommit")


def root_of(folder: Path) -> bytes:
    return os.fsencode(folder).rstrip(b"/") + b"/"


def digests(folder: Path, algorithms: list[str], options: TreeOptions) -> dict[str, str]:
    """Return the DigestSet of a folder."""
    for name in algorithms:
        if key_of(name) not in KEYS:
            raise DigestSetError(f"{name} needs a file; a folder has dirHash and gitTree, and a checkout gitCommit")
    return {key_of(name): digest(root_of(folder), name, options) for name in algorithms}


def digest(root: bytes, algorithm: str, options: TreeOptions) -> str:
    if algorithm == "dirHash":
        return dir_hash(_folders.file_digests(root, options), options.prefix)
    if key_of(algorithm) == "gitTree":
        return _git.tree_id(root, algorithm, options)
    if not _git.is_checkout(root):
        raise DigestSetError(f"{algorithm} needs a file that holds the commit, or the top folder of a checkout")
    head = head_of(root)
    if len(head) != _git.digits(algorithm):
        raise DigestSetError(f"this repository has no {algorithm}: its ids have {len(head)} digits")
    if changes := changes_from(root, head, options, strict=False)[0]:
        raise DigestSetError(changes)
    return head


def head_of(root: bytes) -> str:
    """Return the id of the commit at which a checkout claims to be."""
    from tallystick.schemes.digest_set._repository import open_repository

    with open_repository(root) as repository:
        return repository.head().hex()


def changes_from(root: bytes, commit: str, options: TreeOptions, *, strict: bool) -> tuple[str, list[str]]:
    """Return, in words, how a checkout differs from a commit if it does, and what was allowed for."""
    from tallystick.schemes.digest_set._checkout import compare

    changes, allowances = compare(root, commit, options.jobs, strict=strict)
    return f"the checkout differs from its commit {commit}: {'; '.join(changes)}" if changes else "", allowances
