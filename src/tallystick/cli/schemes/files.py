"""Helpers for the commands of the JSON schemes: reading a document, and comparing a hash with the expected one."""

from collections.abc import Iterator
from contextlib import contextmanager

import click

from tallystick.cli.options import naming_input, read_text
from tallystick.cli.output import FAILED, say, say_json
from tallystick.errors import InputError
from tallystick.schemes._markers import WRITTEN

_MAX_DOCUMENT = 64 << 20


@contextmanager
def file_text(path: str, *, limit: int = _MAX_DOCUMENT) -> Iterator[str]:
    """Yield the file's text, and prefix its name to any InputError raised in the block."""
    text = read_text(path, limit=limit)
    with naming_input(path):
        if not text or text.isspace():
            raise InputError("it is empty")
        if "\0" in text[:2]:
            raise InputError("it looks like UTF-32, or UTF-16 without a byte-order mark; save the file as UTF-8")
        yield text


def _expected_hash(ctx: click.Context, option: click.Parameter, given: str | None) -> str | None:
    """Parse --check into hex digits. It may start with the multihash prefix of the algorithm, 1220 for SHA-256."""
    if given is None:
        return None
    written = WRITTEN[ctx.params.get("algorithm", "sha256")]
    digest = written.read(given.strip().lower())
    if digest is None:
        raise click.BadParameter(f"expected {written.digits} hex digits")
    return digest.hex()


check_option = click.option(
    "--check", metavar="HEX", callback=_expected_hash, help="Exit with 1 unless the hash equals this."
)


def report_hash(noun: str, found: str, expected: str | None, as_json: bool, **more: str) -> None:
    """Print the hash or, if one is expected, whether it matches. Exit with FAILED if it does not."""
    if as_json:
        say_json({noun: found, **more} | ({} if expected is None else {"verified": found == expected}))
    elif expected is None:
        say(found)
    else:
        say(f"Verified: the {noun} matches." if found == expected else f"FAILED: the {noun} is {found}")
    if expected not in (None, found):
        click.get_current_context().exit(FAILED)
