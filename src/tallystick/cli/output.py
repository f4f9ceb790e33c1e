"""Results to standard output, notes to standard error, and users' text kept from steering the terminal."""

import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

FAILED = 1  # Verification failed, or nothing matched.
UNABLE = 2  # Bad input, or could not check.

# Control characters, line separators, and the marks that turn the direction of text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def say(line: str = "") -> None:
    print(printable(line), flush=True)


def note(line: str = "") -> None:
    print(printable(line), file=sys.stderr)


def say_json(value: object) -> None:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    sys.stdout.buffer.write(_UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text).encode() + b"\n")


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
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".tallystick-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            Path(draft).replace(path)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None
