"""Results to standard output, notes to standard error, and users' text kept from steering the terminal."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, cast

FAILED = 1  # Verification failed, or nothing matched.
UNABLE = 2  # Bad input, or could not check.

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
# What is invisible or reorders its neighbours, as the viewer has it. Many scripts and emoji need the joiners and
# variation selectors, so those stay, except after ASCII where they only disguise; keycaps apart.
_UNSEEN = (
    r"[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Cs}\p{Default_Ignorable_Code_Point}]"
    r"(?<![^\x00-\x7f][\u200c\u200d\p{Variation_Selector}])(?<!\ufe0f(?=\u20e3))"
)


def printable(text: str) -> str:
    return _escape_unseen(text, ascii)


def say(line: str = "") -> None:
    print(printable(line), flush=True)


def note(line: str = "") -> None:
    print(printable(line), file=sys.stderr)


def say_json(value: object) -> None:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    sys.stdout.buffer.write(_escape_unseen(text, json.dumps).encode() + b"\n")


def say_either(as_json: bool, value: object, line: str) -> None:
    if as_json:
        say_json(value)
    else:
        say(line)


def say_signed_note(text: str) -> None:
    """Its exact bytes, except to a terminal."""
    if sys.stdout.isatty():
        for line in text.removesuffix("\n").split("\n"):
            say(line)
    else:
        sys.stdout.buffer.write(text.encode())


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number} {noun if number == 1 else plural or noun + 's'}"


@contextmanager
def open_output(name: str) -> Iterator[IO[bytes]]:
    """Standard output for -; otherwise a private file that appears only once it is whole."""
    import tempfile

    if name == "-":
        yield sys.stdout.buffer
        return
    if Path(name).exists() and not Path(name).is_file():  # A pipe or device cannot be replaced.
        with Path(name).open("wb") as stream:
            yield stream
        return
    path = Path(name).resolve()
    try:
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".tallystick-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            Path(temporary).replace(path)
        finally:
            Path(temporary).unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None


def _escape_unseen(text: str, quote: Callable[[str], str]) -> str:
    return (_CONTROL if text.isascii() else _unseen()).sub(lambda match: quote(match[0])[1:-1], text)


@cache
def _unseen() -> re.Pattern[str]:
    import regex  # type: ignore[import-untyped]

    return cast(re.Pattern[str], regex.compile(_UNSEEN))
