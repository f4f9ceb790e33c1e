"""Files and folders as events refer to them: `record --attach` and `search --artifact`."""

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
    """One item of an event's `artifacts`. The name leaves out the folders above, which may name a person."""
    if _is_folder(path) and data_folder().resolve().is_relative_to(Path(path).resolve()):
        raise InputError(
            f"{path} holds the data folder, so recording would change its digest; choose a --data outside it"
        )
    name = "" if path == "-" else Path(os.path.normpath(Path(path).absolute())).name
    return {"name": os.fsencode(name).decode(errors="backslashreplace") or None, "digest": _usual_digest(path)}


def artifact_term(log: "Log", path: str) -> str:
    """The query for events that share an accepted digest with this content."""
    from tallystick.schemes import digest_set

    digests = _usual_digest(path)
    if path != "-" and (Path(path).is_file() or Path(path).is_dir()):  # A pipe can be read only once.
        for algorithm in sorted(digest_set.DEFAULT_ACCEPTED - digests.keys()):
            if log.search(f"artifact:{algorithm.partition(':')[0]}", limit=1).events:
                with suppress(digest_set.DigestSetError):  # Such as sha512, of a folder.
                    digests |= digest_set.digest_path(path, [algorithm])
    return "artifact:" + ",".join(f"{key}:{value}" for key, value in digests.items())


def _usual_digest(path: str) -> dict[str, str]:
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
