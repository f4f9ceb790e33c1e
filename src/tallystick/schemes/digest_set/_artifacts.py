"""Digesting and checking an artifact, whichever kind it is."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from tallystick.errors import quoted
from tallystick.schemes.digest_set import _folders, _git, _streams
from tallystick.schemes.digest_set._algorithms import (
    ALGORITHMS,
    DIGITS,
    GIT_KEYS,
    GIT_SHA256,
    computable,
    key_of,
    names,
    new_hasher,
)
from tallystick.schemes.digest_set._dir_hash import dir_hash
from tallystick.schemes.digest_set._errors import AlgorithmUnavailable, DigestMismatch, DigestSetError
from tallystick.schemes.digest_set._matching import DEFAULT_ACCEPTED, Match, listed, to_compare, verify_match
from tallystick.schemes.digest_set._options import TreeOptions, tree_options

_FOR_FOLDERS = ("dirHash", "gitTree")


def digest_path(
    path: str | os.PathLike[str], algorithms: Iterable[str] | None = None, *, tree: TreeOptions | None = None
) -> dict[str, str]:
    """The DigestSet of a file, archive or folder: by default `sha256` of a file and `dirHash` of a folder."""
    chosen, tree = None if algorithms is None else computable(algorithms), tree_options(tree)
    with _named(path) as place:
        if place.is_dir():
            return _folder_digests(place, chosen or ["dirHash"], tree)
        with place.open("rb") as file:
            return digest_stream(file, chosen, tree=tree)


def digest_stream(
    stream: IO[bytes], algorithms: Iterable[str] | None = None, *, tree: TreeOptions | None = None
) -> dict[str, str]:
    """The DigestSet of the rest of a binary stream, by default with `sha256`. The stream stays open."""
    chosen, tree = ["sha256"] if algorithms is None else computable(algorithms), tree_options(tree)
    with _streams.prepared(stream, chosen) as file:
        return _streams.digests(file, chosen, tree)


def digest_bytes(
    data: bytes, algorithms: Iterable[str] | None = None, *, tree: TreeOptions | None = None
) -> dict[str, str]:
    """The DigestSet of a file that holds `data`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise DigestSetError(f"the data must be bytes, not {type(data).__name__}")
    return digest_stream(io.BytesIO(bytes(data)), algorithms, tree=tree)


def verify_path(
    path: str | os.PathLike[str],
    expected: Mapping[str, str],
    *,
    accept: Iterable[str] = DEFAULT_ACCEPTED,
    strict: bool = False,
    tree: TreeOptions | None = None,
) -> Match:
    """Raise DigestMismatch unless the file, archive or folder matches `expected` under the policy."""
    policy, tree = names(accept), tree_options(tree)
    wanted = _wanted(expected, policy, strict)
    with _named(path) as place:
        if not place.is_dir():
            with place.open("rb") as file:
                return verify_stream(file, expected, accept=policy, strict=strict, tree=tree)
        usable = [name for name in wanted if key_of(name) in _FOR_FOLDERS]
        if not usable:
            raise _nothing_to_compare(expected, "a folder")
        return verify_match(_folder_digests(place, usable, tree), expected, accept=policy, strict=strict)


def verify_stream(
    stream: IO[bytes],
    expected: Mapping[str, str],
    *,
    accept: Iterable[str] = DEFAULT_ACCEPTED,
    strict: bool = False,
    tree: TreeOptions | None = None,
) -> Match:
    """Raise DigestMismatch unless the rest of a binary stream matches `expected` under the policy."""
    policy, tree = names(accept), tree_options(tree)
    wanted = _wanted(expected, policy, strict)
    with _streams.prepared(stream, wanted) as file:
        usable = [name for name in wanted if _streams.applies(name, file)]
        if not usable:
            raise _nothing_to_compare(expected, "this file")
        return verify_match(_streams.digests(file, usable, tree), expected, accept=policy, strict=strict)


def _wanted(expected: Mapping[str, str], policy: list[str], strict: bool) -> list[str]:
    """The algorithms to compute. One without a provider is passed over, if another can decide."""
    wanted, unavailable = [], []
    for key, value in to_compare(expected, policy).items():
        try:
            if key in DIGITS:
                new_hasher(key)
        except AlgorithmUnavailable as error:
            unavailable.append(error)
        else:
            if key in ALGORITHMS:
                wanted.append(key + GIT_SHA256 if key in GIT_KEYS and len(value) == 64 else key)
    if unavailable and (strict or not wanted):
        raise unavailable[0]
    return wanted


def _nothing_to_compare(expected: Mapping[str, str], artifact: str) -> DigestMismatch:
    return DigestMismatch(f"no entry is both accepted and computable for {artifact}: the set has {listed(expected)}")


def _folder_digests(folder: Path, algorithms: list[str], options: TreeOptions) -> dict[str, str]:
    for name in algorithms:
        if key_of(name) not in _FOR_FOLDERS:
            raise DigestSetError(f"{name} needs a file; a folder has dirHash and gitTree")
    root = os.fsencode(folder).rstrip(b"/") + b"/"
    return {
        key_of(name): dir_hash(_folders.file_digests(root, options), options.prefix)
        if name == "dirHash"
        else _git.tree_id(root, name, options)
        for name in algorithms
    }


@contextmanager
def _named(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Name the path in any complaint about it."""
    try:
        text = os.fsdecode(os.fsencode(path))
    except (TypeError, UnicodeEncodeError):
        raise DigestSetError(f"{quoted(path)} is not a path") from None
    if not text or "\0" in text:  # Path("") would be the working folder.
        raise DigestSetError(f"{quoted(text)} is not a path")
    try:
        yield Path(text)
    except OSError as error:
        raise DigestSetError(f"{os.fsdecode(error.filename or text)}: {error.strerror or error}") from error
    except DigestSetError as error:
        raise type(error)(f"{text}: {error}") from None
