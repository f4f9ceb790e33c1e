"""The `digest` command, which prints or checks the in-toto DigestSet of a file, folder or archive."""

import sys
from typing import TYPE_CHECKING, Any

import click

from tallystick.cli.options import assignments, json_option, open_input
from tallystick.cli.output import FAILED, note, say, say_either, say_json

if TYPE_CHECKING:
    from tallystick.schemes.digest_set import Match, TreeOptions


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
@click.option(
    "--check",
    metavar="FILE",
    help="Check that PATH matches this DigestSet, in-toto Statement, envelope, attestation bundle or checksum list. "
    "No signature is checked.",
)
@click.option(
    "--strict", is_flag=True, help="With --check: fail if any accepted algorithm, or any byte of a checkout, differs."
)
@click.option("--h1", is_flag=True, help="Print only the dirHash, as go.sum writes it.")
@click.option("--go-module", metavar="MODULE@VERSION", help="Print both go.sum lines for this source folder.")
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
    path: str,
    algorithms: tuple[str, ...],
    check: str | None,
    strict: bool,
    h1: bool,
    go_module: str | None,
    as_json: bool,
    **settings: Any,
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
    if go_module is not None:
        if algorithms or check is not None or h1 or as_json or tree != digest_set.TreeOptions(jobs=tree.jobs):
            raise click.UsageError("--go-module prints go.sum lines by Go's own rules; it goes only with --jobs")
        for line in digest_set.go_sum_lines(path, go_module, jobs=tree.jobs):
            say(line)
        return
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
    """Compare the content at `path` with the file `check`, and exit with FAILED unless it matches."""
    from tallystick.schemes import digest_set
    from tallystick.schemes.digest_set import _documents
    from tallystick.schemes.digest_set._algorithms import names, require_known

    for name in names(algorithms):  # A mistyped name must not look like a failed check.
        require_known(name)
    accept = names(algorithms or digest_set.DEFAULT_ACCEPTED)
    with open_input(check) as file:  # It is parsed in this block, so that an error names the file.
        expected = _documents.read(file.read(_documents.MOST_BYTES + 1), accept)
    try:
        if path == "-":
            match = digest_set.verify_stream(sys.stdin.buffer, expected, accept=accept, strict=strict, tree=tree)
        else:
            match = digest_set.verify_path(path, expected, accept=accept, strict=strict, tree=tree)
    except digest_set.NothingCompared as error:
        say_either(as_json, {"verified": False, "compared": False, "reason": error.reason}, f"NOT CHECKED: {error}")
        if not algorithms and not all(digest_set.accepted(subject.digests) for subject in expected.subjects):
            note("Weak algorithms count only when named with -a. So does git's SHA-1, except for a checkout's commit.")
        click.get_current_context().exit(FAILED)
    except digest_set.DigestMismatch as error:
        say_either(as_json, {"verified": False, "reason": error.reason}, f"FAILED: {error}")
        click.get_current_context().exit(FAILED)
    _report(match, as_json)


def _report(match: "Match", as_json: bool) -> None:
    report: dict[str, object] = {"verified": True, "agreed": match.agreed, "conflicts": match.conflicts}
    subject = f"'{match.subject}' " if match.subject else ""
    lines = [f"Verified: it matches {subject}by {', '.join(match.agreed)}."]
    if match.subject:
        report["subject"] = match.subject
    if match.unchecked_signature:
        report["signatureChecked"] = False
        lines.append("The signature was not checked, so this does not show who vouches for the digest.")
    if match.notes:
        report["notes"] = match.notes
    if as_json:
        say_json(report)
    else:
        for line in (*lines, *match.notes):
            say(line)
    if match.conflicts:
        note(f"Warning: it differs by {', '.join(match.conflicts)}, which --strict would not allow.")
