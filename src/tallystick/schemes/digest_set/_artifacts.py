"""The public functions that digest or verify an artifact: a file, an archive, a folder or a stream."""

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
    """Return the DigestSet of the file, archive or folder at `path`, as a dict from algorithm to lower-case hex.

    `algorithms` are names from `ALGORITHMS`. The default is `dirHash` for a folder, and `sha256` for any file, even an
    archive. Each algorithm applies to certain artifacts:

    - Plain hashes such as `sha256`, and `gitBlob`: any file.
    - `dirHash`: a folder, a zip, or a tar that is plain or compressed with gzip, bzip2 or xz. It covers paths and
      contents only, so a folder and an archive of it have the same value.
    - `gitTree`: a folder as it is on disk, without `.git`. Git's ignore rules and filters are not applied.
    - `gitCommit` and `gitTag`: a file that contains the object as `git cat-file` prints it.

    Git ids use SHA-1, unless the name ends in `:sha256`. The key in the result omits that suffix. `tree` has the
    settings for `dirHash` and `gitTree`.

    Raise `DigestSetError` if an algorithm is unknown or does not apply, or if the artifact is unreadable, damaged or
    ambiguous. Its subclass `AlgorithmUnavailable` means that an algorithm's provider is not installed.
    """
    chosen, tree = None if algorithms is None else computable(algorithms), tree_options(tree)
    with _named(path) as place:
        if place.is_dir():
            return _folder_digests(place, chosen or ["dirHash"], tree)
        with place.open("rb") as file:
            return digest_stream(file, chosen, tree=tree)


def digest_stream(
    stream: IO[bytes], algorithms: Iterable[str] | None = None, *, tree: TreeOptions | None = None
) -> dict[str, str]:
    """Return the DigestSet of a blocking binary stream, from its current position to its end. The stream stays open.

    The content counts as a file, so `algorithms` defaults to `sha256`. See `digest_path` for the arguments and errors,
    but note that an `OSError` from the stream may propagate unchanged. For `dirHash` and the git algorithms, a stream
    that cannot seek or is not at its start is first copied to a temporary file.
    """
    chosen, tree = ["sha256"] if algorithms is None else computable(algorithms), tree_options(tree)
    with _streams.prepared(stream, chosen) as file:
        return _streams.digests(file, chosen, tree)


def digest_bytes(
    data: bytes, algorithms: Iterable[str] | None = None, *, tree: TreeOptions | None = None
) -> dict[str, str]:
    """Return the DigestSet of a file whose content is `data`, by default with `sha256`.

    See `digest_path` for the other arguments and the errors.
    """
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
    """Check that the file, archive or folder at `path` matches the DigestSet `expected`, and return the `Match`.

    Compute each entry of `expected` that `accept` admits and that applies to the artifact, then compare as
    `verify_match` does: one equal value is enough, unless `strict` is set and another differs. `tree` must have the
    settings with which `expected` was made.

    Raise `DigestMismatch` if there is no match, which includes having no entry to compare. Raise `DigestSetError` if
    `expected` is empty, an accepted entry is malformed, or the artifact cannot be digested. An algorithm without a
    provider is skipped, unless `strict` is set or no other is left: then `AlgorithmUnavailable` is raised.
    """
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
    """Check that the rest of a binary stream matches the DigestSet `expected`, and return the `Match`.

    The stream is read as by `digest_stream`, and stays open. See `verify_path` for the other arguments and the errors.
    """
    policy, tree = names(accept), tree_options(tree)
    wanted = _wanted(expected, policy, strict)
    with _streams.prepared(stream, wanted) as file:
        usable = [name for name in wanted if _streams.applies(name, file)]
        if not usable:
            raise _nothing_to_compare(expected, "this file")
        return verify_match(_streams.digests(file, usable, tree), expected, accept=policy, strict=strict)


def _wanted(expected: Mapping[str, str], policy: list[str], strict: bool) -> list[str]:
    """Return the algorithms to compute for the accepted entries of `expected`.

    An algorithm without a provider is skipped, unless `strict` is set or no other is left.
    """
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
    """Validate `path` and yield it as a `Path`. Raise I/O and digest errors as a `DigestSetError` that names it."""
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
