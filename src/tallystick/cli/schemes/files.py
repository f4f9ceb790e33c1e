"""Helpers for the commands of the JSON schemes: reading a document, and comparing a hash with the expected one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import click

from tallystick.cli.options import naming_input, read_text
from tallystick.cli.output import FAILED, say, say_json
from tallystick.errors import InputError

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
    """Parse --check into 64 hex digits. It may start with 1220, the multihash prefix of SHA-256."""
    if given is None:
        return None
    match = re.fullmatch("(?:1220)?([0-9a-f]{64})", given.strip().lower())
    if match is None:
        raise click.BadParameter("expected 64 hex digits")
    return match[1]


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
