"""The `digest` command, which prints or checks the in-toto DigestSet of a file, folder or archive."""

import sys
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import click

from tallystick.cli.options import assignments, json_option, naming_input, read_text
from tallystick.cli.output import FAILED, note, say, say_json

if TYPE_CHECKING:
    from tallystick.schemes.digest_set import TreeOptions


@click.command()
@click.argument("path")
@click.option(
    "-a",
    "--algorithm",
    "algorithms",
    metavar="ALGORITHM",
    multiple=True,
    help="Such as sha512, dirHash, gitBlob or gitTree:sha256. With --check, the algorithms to accept. "
    "[default: sha256 of a file, dirHash of a folder]",
)
@click.option("--check", metavar="DIGESTSET_FILE", help="Check that PATH matches this DigestSet.")
@click.option("--strict", is_flag=True, help="With --check: fail if any accepted algorithm differs.")
@click.option("--h1", is_flag=True, help="Print only the dirHash, as go.sum writes it.")
@click.option("--prefix", metavar="FOLDER", default="", help="dirHash: put this before every path.")
@click.option(
    "--links",
    type=click.Choice(["error", "follow", "skip"]),
    default="error",
    help="dirHash: what becomes of symbolic links. [default: error]",
)
@click.option("--go-zip", is_flag=True, help="dirHash: count every entry of a zip as a file, as Go does.")
@assignments("--submodule", "submodules", "PATH=COMMIT", "gitTree: the commit id of a nested repository.")
@click.option("--jobs", metavar="N", type=int, help="The most threads. [default: one a processor, up to 8]")
@json_option
def digest(
    path: str, algorithms: tuple[str, ...], check: str | None, strict: bool, h1: bool, as_json: bool, **settings: Any
) -> None:
    """Print the in-toto DigestSet of a file, folder or archive, or check one."""
    from tallystick.schemes import digest_set

    if strict and check is None:
        raise click.UsageError("--strict needs --check")
    if h1 and (check is not None or as_json or set(algorithms) - {"dirHash"}):
        raise click.UsageError("--h1 prints a dirHash alone; it does not go with --check, --json or other algorithms")
    if path == check == "-":
        raise click.UsageError("PATH and --check cannot both be standard input")
    tree = digest_set.TreeOptions(**settings)
    if check is not None:
        _check(path, check, algorithms, strict, tree, as_json)
        return
    chosen = ("dirHash",) if h1 else algorithms or None
    if path == "-":
        digests = digest_set.digest_stream(sys.stdin.buffer, chosen, tree=tree)
    else:
        digests = digest_set.digest_path(path, chosen, tree=tree)
    say(digest_set.to_h1(digests["dirHash"])) if h1 else say_json(digests)
    for flag, given, key in (
        ("--prefix", tree.prefix, "dirHash"),
        ("--links", tree.links != "error", "dirHash"),
        ("--go-zip", tree.go_zip, "dirHash"),
        ("--submodule", tree.submodules, "gitTree"),
    ):
        if given and key not in digests:
            note(f"Warning: {flag} had no effect; it applies only with -a {key}.")


def _check(
    path: str, check: str, algorithms: tuple[str, ...], strict: bool, tree: "TreeOptions", as_json: bool
) -> None:
    """Compare the content at `path` with the DigestSet in the file `check`, and exit with FAILED on a mismatch."""
    from tallystick.schemes import digest_set
    from tallystick.schemes.digest_set._algorithms import names, require_known

    for name in names(algorithms):  # A mistyped name must not look like a failed check.
        require_known(name)
    accept = algorithms or digest_set.DEFAULT_ACCEPTED
    expected = _read_digests(check, accept)
    try:
        if path == "-":
            match = digest_set.verify_stream(sys.stdin.buffer, expected, accept=accept, strict=strict, tree=tree)
        else:
            match = digest_set.verify_path(path, expected, accept=accept, strict=strict, tree=tree)
    except digest_set.DigestMismatch as error:
        say_json({"verified": False, "reason": error.reason}) if as_json else say(f"FAILED: {error}")
        if not algorithms and not digest_set.accepted(expected):
            note("Weak algorithms, git's SHA-1 among them, count only when named with -a.")
        click.get_current_context().exit(FAILED)
    if as_json:
        say_json({"verified": True, "agreed": match.agreed, "conflicts": match.conflicts})
    else:
        say(f"Verified: it matches by {', '.join(match.agreed)}.")
    if match.conflicts:
        note(f"Warning: it differs by {', '.join(match.conflicts)}, which --strict would not allow.")


def _read_digests(path: str, accept: Collection[str]) -> dict[str, str]:
    from tallystick.schemes import canonical_json
    from tallystick.schemes.digest_set._matching import to_compare

    text = read_text(path, limit=1 << 20)
    with naming_input(path):
        digests: dict[str, str] = canonical_json.decode(text)
        to_compare(digests, accept)  # The set is validated in this block, so that an error names its file.
    return digests
