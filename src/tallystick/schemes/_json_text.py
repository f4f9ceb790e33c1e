"""Reading JSON text so that no two readers can see different values in it, and naming places in a value."""

import json
from collections.abc import Callable
from typing import Any

from tallystick.errors import InputError, quoted

MAX_DEPTH = 128
TOO_DEEP = f"nested more than {MAX_DEPTH} deep"
LONE_SURROGATE = "a lone surrogate is not Unicode text"
# Python can be set to refuse conversions of 641 digits or more, which take quadratic time.
MAX_DIGITS = 600

Path = tuple[str | int, ...]


class Refused:
    """Stands where the parser met something forbidden, until its path can be named."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


def located(path: Path, reason: str) -> str:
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
    """Return the value, with a `Refused` in place of each part that is forbidden. The caller must look for those."""
    if not isinstance(text, str | bytes | bytearray):
        raise error(f"JSON is read from text or bytes, not {type(text).__name__}")
    try:
        # Left to itself, the parser would also take UTF-16 and encoded surrogates.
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
    """Return the value of ordinary JSON, with floats, in which no key is given twice."""
    value = parse(text, error, integer=_integer, fraction=_float)
    _raise_refusals(value, (), error)
    return value


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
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
    if isinstance(value, Refused):
        raise error(located(path, value.reason))
    if isinstance(value, dict | list):
        if len(path) >= MAX_DEPTH:
            raise error(located(path, TOO_DEEP))
        for step, member in value.items() if isinstance(value, dict) else enumerate(value):
            _raise_refusals(member, (*path, step), error)
