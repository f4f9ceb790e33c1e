"""Finding the submodules that are not initialised. On disk they are empty folders, which a git tree otherwise omits."""

import os
import re
from pathlib import Path

from tallystick.schemes.digest_set._errors import DigestSetError, entry_error

_DECLARED_PATH = re.compile(rb"^[ \t]*path[ \t]*=(.*)", re.MULTILINE | re.IGNORECASE)
_MOST_BYTES = 16 << 20


def uninitialised(root: bytes, folders: set[bytes], empty: set[bytes], digits: int) -> dict[bytes, bytes]:
    """Return the commit id of each of the `folders` that is a submodule, from the index of the checkout around `root`.

    Refuse a submodule that is not among the `empty` ones, or whose id is unknown or does not have `digits` digits.
    """
    place = Path(os.fsdecode(root)).resolve()
    top = next((each for each in (place, *place.parents) if os.path.lexists(each / ".git")), None)
    inside = os.fsencode(place.relative_to(top).as_posix() + "/") if top and top != place else b""
    declared = _declared(place) | {path.removeprefix(inside) for path in _declared(top) if path.startswith(inside)}
    found: dict[bytes, bytes] = {}
    if top and (empty or declared & folders):
        from tallystick.schemes.digest_set._repository import open_repository

        try:
            with open_repository(os.fsencode(top)) as repository:
                indexed = repository.submodules()
            found = {path: indexed[inside + path] for path in folders if inside + path in indexed}
            if not inside:  # The index is this folder's own, so it overrules a stale .gitmodules.
                declared.clear()
        except DigestSetError:
            pass  # A tree needs neither git nor a sound repository, unless it declares a submodule: see below.
    for path in sorted(found.keys() | (declared & empty)):
        if path not in empty:
            raise entry_error(path, "is a submodule that holds files but no repository; give its commit id")
        if len(found.get(path, b"")) * 2 != digits:
            raise entry_error(path, f"is a submodule, and no checkout tells its commit id of {digits} digits; give it")
    return found


def _declared(folder: Path | None) -> set[bytes]:
    """Return the paths in a folder's `.gitmodules`."""
    if folder is None or not (folder / ".gitmodules").is_file():
        return set()
    with (folder / ".gitmodules").open("rb") as file:
        return {path.strip().strip(b'"').rstrip(b"/") for path in _DECLARED_PATH.findall(file.read(_MOST_BYTES))}
