"""Strict JSON parsing, which refuses text that two parsers could read differently, and error paths such as `$.a[0]`.

The hooks of `json.loads` are not told where in the document they are. A hook that meets something forbidden therefore
returns a `Refused` placeholder, and a later walk over the value raises the error with its path.
"""

import json
from collections.abc import Callable
from typing import Any

from tallystick.errors import InputError, quoted

MAX_DEPTH = 128
TOO_DEEP = f"nested more than {MAX_DEPTH} deep"
LONE_SURROGATE = "a lone surrogate is not Unicode text"
# Converting digits to an integer takes quadratic time, and Python can be configured to refuse more than 640 of them.
MAX_DIGITS = 600

Path = tuple[str | int, ...]


class Refused:
    """A placeholder for a forbidden part of the JSON text, with the reason to report once its path is known."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


def located(path: Path, reason: str) -> str:
    """Return `reason` prefixed with the path, as in `at $.lines[0]: ...`. A long path is shortened in the middle."""
    steps = [
        f".{step}" if isinstance(step, str) and step.isidentifier() and len(step) <= 80 else f"[{quoted(step)}]"
        for step in path
    ]
    if len(steps) > 16:
        steps[8:-8] = ["[...]"]
    return f"at ${''.join(steps)}: {reason}"


def parse(
    text: str | bytes,
    error: type[InputError],
    *,
    integer: Callable[[str], object],
    fraction: Callable[[str], object],
) -> Any:
    """Parse JSON text, and return its value with a `Refused` in place of each forbidden part.

    The caller must look for those placeholders. `integer` converts the text of a plain integer, and `fraction` that of
    a number with a fraction or an exponent. Bad syntax or encoding raises `error` at once.
    """
    if not isinstance(text, str | bytes | bytearray):
        raise error(f"JSON is read from text or bytes, not {type(text).__name__}")
    try:
        # Given bytes, `json.loads` would also accept UTF-16 and encoded surrogates.
        text = text if isinstance(text, str) else text.decode()
        if text.startswith("\ufeff"):
            raise error("JSON may not start with a byte-order mark")
        return json.loads(
            text,
            object_pairs_hook=_object,
            parse_int=integer,
            parse_float=fraction,
            parse_constant=lambda name: Refused(f"{name} is not JSON"),
        )
    except UnicodeDecodeError as fault:
        raise error(f"byte {fault.start} is not UTF-8") from None
    except json.JSONDecodeError as fault:
        raise error(f"not JSON at line {fault.lineno}, column {fault.colno}: {fault.msg}") from None
    except RecursionError:
        raise error(TOO_DEEP) from None


def read(text: str | bytes, error: type[InputError] = InputError) -> Any:
    """Parse ordinary JSON, floats included, and return its value.

    Raise `error` for bad syntax, a duplicate key, NaN or infinity, and a number or nesting beyond the limits.
    """
    value = parse(text, error, integer=_integer, fraction=_float)
    _raise_refusals(value, (), error)
    return value


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build an object from its pairs, with a `Refused` as the value of any duplicate key."""
    members = dict(pairs)
    if len(members) < len(pairs):
        members = {}
        for key, value in pairs:
            members[key] = Refused("this key is given twice") if key in members else value
    return members


def _integer(text: str) -> int | Refused:
    if len(text.lstrip("-")) > MAX_DIGITS:
        return Refused(f"the integer has more than {MAX_DIGITS} digits")
    return int(text)


def _float(text: str) -> float | Refused:
    number = float(text)
    return Refused(f"{quoted(text)} is too large for a float") if abs(number) == float("inf") else number


def _raise_refusals(value: object, path: Path, error: type[InputError]) -> None:
    """Raise `error` at the first `Refused` in the value, or where the value is nested too deeply."""
    if isinstance(value, Refused):
        raise error(located(path, value.reason))
    if isinstance(value, dict | list):
        if len(path) >= MAX_DEPTH:
            raise error(located(path, TOO_DEEP))
        for step, member in value.items() if isinstance(value, dict) else enumerate(value):
            _raise_refusals(member, (*path, step), error)
