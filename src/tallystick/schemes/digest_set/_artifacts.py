"""The public functions that digest or verify an artifact: a file, an archive, a folder or a stream.

The modules for checking and for Go are imported only where they are needed, so that computing a digest starts quickly.
"""

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from tallystick.errors import quoted
from tallystick.schemes.digest_set import _streams, _trees
from tallystick.schemes.digest_set._algorithms import computable, key_of, names
from tallystick.schemes.digest_set._errors import DigestSetError
from tallystick.schemes.digest_set._matching import DEFAULT_ACCEPTED, Match
from tallystick.schemes.digest_set._options import TreeOptions, tree_options

Expected = Mapping[str, object] | Sequence[object] | bytes | str


def digest_path(
    path: str | os.PathLike[str], algorithms: Iterable[str] | None = None, *, tree: TreeOptions | None = None
) -> dict[str, str]:
    """Return the DigestSet of the file, archive or folder at `path`, as a dict from algorithm to lower-case hex.

    `algorithms` are names from `ALGORITHMS`. The default is `dirHash` for a folder, and `sha256` for any file, even an
    archive. Each algorithm applies to certain artifacts:

    - Plain hashes such as `sha256`, and `gitBlob`: any file.
    - `dirHash`: a folder, a zip, or a tar that is plain or compressed with gzip, bzip2 or xz. It covers paths and
      contents only, so a folder and an archive of it have the same value.
    - `gitTree`: a folder as it is on disk, without `.git`. Git's ignore rules and filters are not applied. The
      commit of a submodule that is not initialised is taken from the checkout.
    - `gitCommit` and `gitTag`: a file that contains the object as `git cat-file` prints it.
    - `gitCommit`: also the top folder of a checkout, provided that its files are those of its commit.

    Git ids use SHA-1, unless the name ends in `:sha256`. The key in the result omits that suffix. `tree` has the
    settings for `dirHash` and `gitTree`.

    Raise `DigestSetError` if an algorithm is unknown or does not apply, or if the artifact is unreadable, damaged or
    ambiguous. Its subclass `AlgorithmUnavailable` means that an algorithm's provider is not installed.
    """
    chosen, tree = None if algorithms is None else computable(algorithms), tree_options(tree)
    with _named(path) as place:
        if place.is_dir():
            return _trees.digests(place, chosen or ["dirHash"], tree)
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
        values = _streams.digests(file, chosen, tree)
    return {key_of(name): values[name] for name in chosen}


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
    expected: Expected,
    *,
    accept: Iterable[str] = DEFAULT_ACCEPTED,
    strict: bool = False,
    tree: TreeOptions | None = None,
) -> Match:
    """Check that the file, archive or folder at `path` matches `expected`, and return the `Match`.

    `expected` is a DigestSet, an in-toto Statement or one subject, a DSSE envelope, or a Sigstore, npm or PyPI bundle,
    either parsed or as a file's content. It can also be the content of a checksum list. **No signature is checked.**

    Compute each entry that `accept` admits and that applies to the artifact, then compare as `verify_match` does: one
    equal value is enough, unless `strict` is set and another differs. Any subject or line will do, but a list's lines
    under the file's own name must match. `tree` must have the settings with which `expected` was made.

    A checkout matches a `gitCommit` if it is at that commit and its files are the commit's. Unless `accept` is narrower
    than the default, a commit id in SHA-1 counts for a checkout where the set has nothing stronger for a folder.

    Raise `DigestMismatch` if there is no match, as its subclass `NothingCompared` if no entry could be compared. Raise
    `DigestSetError` if `expected` is empty or malformed, or the artifact cannot be digested. An algorithm without a
    provider is skipped, unless `strict` is set or no other applies: then `AlgorithmUnavailable` is raised.
    """
    from tallystick.schemes.digest_set import _checking, _documents

    policy, tree = names(accept), tree_options(tree)
    document = _documents.read(expected, policy)
    with _named(path) as place:
        if place.is_dir():
            return _checking.check_folder(place, document, policy, strict, tree)
        with place.open("rb") as file:
            return _checking.check_stream(file, place, document, policy, strict, tree)


def verify_stream(
    stream: IO[bytes],
    expected: Expected,
    *,
    accept: Iterable[str] = DEFAULT_ACCEPTED,
    strict: bool = False,
    tree: TreeOptions | None = None,
) -> Match:
    """Check that the rest of a binary stream matches `expected`, and return the `Match`.

    The stream is read as by `digest_stream`, and stays open. See `verify_path` for the other arguments and the errors.
    """
    from tallystick.schemes.digest_set import _checking, _documents

    policy, tree = names(accept), tree_options(tree)
    return _checking.check_stream(stream, None, _documents.read(expected, policy), policy, strict, tree)


def go_sum_lines(path: str | os.PathLike[str], module: str, *, jobs: int | None = None) -> tuple[str, str]:
    """Return the two lines that `go.sum` has for `module`, given as `MODULE@VERSION`, whose source folder is `path`.

    The first covers the files that Go puts in the module's zip, so not nested modules, vendored packages, symbolic
    links or version control. The second covers `go.mod`. Neither ends in a line break.

    Raise `DigestSetError` if `module` is malformed, or if Go would refuse to make a zip of the folder.
    """
    from tallystick.schemes.digest_set import _go_module

    (name, version), options = _go_module.split(module), TreeOptions(jobs=jobs)
    with _named(path) as place:
        if place.is_file():
            raise DigestSetError("a module's source must be a folder; for a module's zip, take the dirHash")
        return _go_module.sum_lines(place, name, version, options.jobs)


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
