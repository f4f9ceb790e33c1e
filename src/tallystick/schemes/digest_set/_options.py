"""How folders and archives are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from tallystick.errors import quoted
from tallystick.schemes.digest_set._errors import DigestSetError


@dataclass(frozen=True, kw_only=True)
class TreeOptions:
    """Settings for `dirHash` and `gitTree`. No DigestSet records them, so whoever checks must use the same."""

    prefix: str = ""
    """dirHash: a folder name put before every path, such as Go's `module@version`."""
    links: Literal["error", "follow", "skip"] = "error"
    """dirHash: what becomes of symbolic links, which Go follows and the specification's pipeline skips."""
    go_zip: bool = False
    """dirHash: count every entry of a zip as a file under its stored name, as Go does."""
    submodules: Mapping[str, str] = field(default_factory=dict)
    """gitTree: the commit id of each nested repository, by its relative path."""
    jobs: int | None = None
    """The most threads to use, the caller's included. By default one a processor, up to 8."""

    def __post_init__(self) -> None:
        if self.links not in ("error", "follow", "skip"):
            raise DigestSetError(f"links must be error, follow or skip, not {quoted(self.links)}")
        if self.jobs is not None and (not isinstance(self.jobs, int) or self.jobs < 1):
            raise DigestSetError(f"jobs must be 1 or more, not {quoted(self.jobs)}")
        if self.prefix != "" and not _is_plain_path(self.prefix):
            raise DigestSetError(f"the prefix {quoted(self.prefix)} is not a plain relative path, such as m@v1")
        if not isinstance(self.submodules, Mapping):
            raise DigestSetError(f"submodules must map paths to commit ids, not be {type(self.submodules).__name__}")
        for path in self.submodules:
            if not _is_plain_path(path):
                raise DigestSetError(f"the submodule {quoted(path)} is not a plain relative path, such as vendor/lib")


def tree_options(given: TreeOptions | None) -> TreeOptions:
    if given is None:
        return TreeOptions()
    if not isinstance(given, TreeOptions):
        raise DigestSetError(f"tree must be a TreeOptions, not {type(given).__name__}")
    return given


def _is_plain_path(path: object) -> bool:
    return isinstance(path, str) and path.isprintable() and not {"", ".", ".."} & {*path.removesuffix("/").split("/")}
