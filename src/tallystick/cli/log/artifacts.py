"""Computes the digests by which events refer to files and folders, for `record --attach` and `search --artifact`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from tallystick.cli.options import data_folder
from tallystick.errors import InputError

if TYPE_CHECKING:
    from tallystick import Log


def describe(path: str) -> dict[str, object]:
    """Return an item for an event's `artifacts`. Its name omits the parent folders, which may name a person."""
    if _is_folder(path) and data_folder().resolve().is_relative_to(Path(path).resolve()):
        raise InputError(
            f"{path} holds the data folder, so recording would change its digest; choose a --data outside it"
        )
    name = "" if path == "-" else Path(os.path.normpath(Path(path).absolute())).name
    return {"name": os.fsencode(name).decode(errors="backslashreplace") or None, "digest": _usual_digest(path)}


def artifact_term(log: "Log", path: str) -> str:
    """Return the search term for events whose artifacts share an accepted digest with this content.

    Besides the default algorithm, the content is hashed with each accepted algorithm that occurs in the log.
    """
    from tallystick.schemes import digest_set

    digests = _usual_digest(path)
    if path != "-" and (Path(path).is_file() or Path(path).is_dir()):  # A pipe can be read only once.
        for algorithm in sorted(digest_set.DEFAULT_ACCEPTED - digests.keys()):
            if log.search(f"artifact:{algorithm.partition(':')[0]}", limit=1).events:
                with suppress(digest_set.DigestSetError):  # Not every algorithm applies: a folder has no sha512.
                    digests |= digest_set.digest_path(path, [algorithm])
    return "artifact:" + ",".join(f"{key}:{value}" for key, value in digests.items())


def _usual_digest(path: str) -> dict[str, str]:
    """Return the default DigestSet of a file, a folder or standard input, or a git tree's if dirHash fails."""
    from tallystick.schemes import digest_set

    if path == "-":
        return digest_set.digest_stream(sys.stdin.buffer)
    try:
        return digest_set.digest_path(path)
    except digest_set.DigestSetError:
        if not _is_folder(path):
            raise
    # dirHash has no agreed rule for symbolic links. A git tree has one, and anyone can check it without options.
    return digest_set.digest_path(path, ["gitTree:sha256"])


def _is_folder(path: str) -> bool:
    return path not in ("", "-") and Path(path).is_dir()
