"""Computing the digests of one file or stream.

`_archives` and `tempfile` are imported only where they are needed, so that hashing a plain file does not load them.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from tallystick.schemes.digest_set import _git
from tallystick.schemes.digest_set._algorithms import DIGITS, Hasher, key_of, new_hasher
from tallystick.schemes.digest_set._dir_hash import dir_hash
from tallystick.schemes.digest_set._errors import DigestSetError
from tallystick.schemes.digest_set._options import TreeOptions
from tallystick.schemes.digest_set._parallel import CHUNK


@contextmanager
def prepared(stream: IO[bytes], algorithms: list[str]) -> Iterator[IO[bytes]]:
    """Yield a file from which `algorithms` can be computed: the stream itself, or a temporary copy of the rest of it.

    Git hashes the size before the content, and a zip is read from its end. Those algorithms need a file that can seek
    and is at its start, so any other stream is copied for them.
    """
    if not hasattr(stream, "read"):
        raise DigestSetError(f"the stream must be an open binary file, not {type(stream).__name__}")
    if getattr(stream, "closed", False):
        raise DigestSetError("the stream is closed")
    if all(name in DIGITS for name in algorithms) or _is_whole_file(stream):
        yield stream
        return
    import tempfile

    with tempfile.TemporaryFile() as copy:
        for chunk in _chunks(stream):
            copy.write(chunk)
        copy.seek(0)
        yield copy


def applies(algorithm: str, file: IO[bytes]) -> bool:
    """Return whether the algorithm can digest this kind of file. The file must come from `prepared`."""
    if algorithm in DIGITS:
        return True
    try:
        if algorithm == "dirHash":
            from tallystick.schemes.digest_set import _archives

            return _archives.is_archive(file)
        return key_of(algorithm) != "gitTree" and _git.can_begin(algorithm, file.read(80))
    finally:
        file.seek(0)


def digests(file: IO[bytes], algorithms: list[str], options: TreeOptions) -> dict[str, str]:
    """Return the digests of a file from `prepared`, by algorithm. All share one pass, except dirHash."""
    values = _one_pass(file, [name for name in algorithms if name != "dirHash"])
    if "dirHash" in algorithms:
        from tallystick.schemes.digest_set import _archives

        values["dirHash"] = dir_hash(_archives.file_digests(file, options), options.prefix)
    return values


def _one_pass(file: IO[bytes], algorithms: list[str]) -> dict[str, str]:
    if not algorithms:
        return {}
    hashers: dict[str, Hasher] = {name: new_hasher(name) for name in algorithms if name in DIGITS}
    size = None
    for name in (name for name in algorithms if name not in DIGITS):
        if key_of(name) == "gitTree":
            raise DigestSetError("gitTree needs a folder")
        if not applies(name, file):
            raise DigestSetError(f"{name} needs an object as `git cat-file` prints it, from a repository of that hash")
        size = file.seek(0, io.SEEK_END) if size is None else size
        file.seek(0)
        hashers[name] = _git.object_hasher(name, size)
    length = 0
    for chunk in _chunks(file):
        length += len(chunk)
        for hasher in hashers.values():
            hasher.update(chunk)
    if size not in (None, length):
        raise DigestSetError("the file changed size while it was read")
    return {name: hasher.hexdigest() for name, hasher in hashers.items()}


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    # A non-blocking stream returns None while it has no data, which must not be mistaken for its end.
    while isinstance(chunk := stream.read(CHUNK), bytes):
        if not chunk:
            return
        yield chunk
    raise DigestSetError("the stream must be binary and blocking")


def _is_whole_file(stream: IO[bytes]) -> bool:
    """Return whether the stream is binary, can seek, and is at its start."""
    return (
        not isinstance(stream, io.TextIOBase)
        and hasattr(stream, "seekable")
        and stream.seekable()
        and not stream.tell()
    )
