"""The settings for reading folders and archives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from tallystick.errors import quoted
from tallystick.schemes.digest_set._errors import DigestSetError


@dataclass(frozen=True, kw_only=True)
class TreeOptions:
    """Settings for `dirHash` and `gitTree`, passed as `tree` to the functions that digest or verify an artifact.

    All but `jobs` can change the digest. A DigestSet does not record them, so a verifier must use the same settings as
    the producer. The constructor raises `DigestSetError` for a malformed setting; a submodule's commit id is checked
    only when it is used.
    """

    prefix: str = ""
    """For dirHash: a relative folder to put before every path, such as Go's `module@version`."""
    links: Literal["error", "follow", "skip"] = "error"
    """For dirHash: whether a symbolic link is refused, counts as a copy of the file it leads to, or is left out.

    Go follows links, and the specification's shell pipeline skips them. A followed link must lead to a file, and in an
    archive to a file of that archive.
    """
    go_zip: bool = False
    """For dirHash: count every entry of a zip, even a folder or link, as a file under its stored name, as Go does.

    This also turns off the checks for unsafe names, second names and data that the zip's directory does not list.
    """
    submodules: Mapping[str, str] = field(default_factory=dict)
    """For gitTree: each nested repository's commit id, by relative path. An unlisted nested repository is refused."""
    jobs: int | None = None
    """The maximum number of threads, including the caller's. The default is one for each processor, up to 8."""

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
    """Return the caller's `tree` argument after checking its type, or the default settings for None."""
    if given is None:
        return TreeOptions()
    if not isinstance(given, TreeOptions):
        raise DigestSetError(f"tree must be a TreeOptions, not {type(given).__name__}")
    return given


def _is_plain_path(path: object) -> bool:
    return isinstance(path, str) and path.isprintable() and not {"", ".", ".."} & {*path.removesuffix("/").split("/")}
