"""Matrix canonical JSON: one byte string for each value, so that it can be hashed and signed."""

import json
from decimal import Decimal, InvalidOperation
from typing import Any

from tallystick.errors import InputError, quoted

__all__ = ["CanonicalJSONError", "decode", "encode"]

_MAX_INTEGER = 2**53 - 1
_MAX_DEPTH = 128
_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True, check_circular=False)


class CanonicalJSONError(InputError):
    """The value or text is outside the grammar of canonical JSON."""


def encode(value: object) -> bytes:
    """Return the canonical bytes of `value`."""
    _check(value, ())
    return _ENCODER.encode(value).encode()


def decode(text: str | bytes) -> Any:
    """Read JSON text in any layout, refusing whatever has no canonical form. Bytes must be UTF-8."""
    try:
        value = json.loads(
            text if isinstance(text, str) else text.decode(),
            object_pairs_hook=_object,
            parse_int=_integer,
            parse_float=_integer,
            parse_constant=lambda name: _Refused(f"{name} is not JSON"),
        )
    except UnicodeDecodeError as error:
        raise CanonicalJSONError(f"byte {error.start} is not UTF-8") from None
    except json.JSONDecodeError as error:
        raise CanonicalJSONError(f"not JSON at line {error.lineno}, column {error.colno}: {error.msg}") from None
    except RecursionError:
        raise CanonicalJSONError(f"nested more than {_MAX_DEPTH} deep") from None
    _check(value, ())
    return value


class _Refused:
    """Stands where the parser met something forbidden, until `_check` can name its path."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members: dict[str, object] = {}
    for key, value in pairs:
        members[key] = _Refused("this key is given twice") if key in members else value
    return members


def _integer(text: str) -> int | _Refused:
    # Decimal, because a float would round 1.000000000000000005 to an integer.
    try:
        number = Decimal(text)
    except InvalidOperation:
        return _Refused(f"{quoted(text)} has too large an exponent")
    if number.copy_abs() > _MAX_INTEGER:
        return _Refused(f"{quoted(text)} is beyond 2^53 - 1")
    return int(number) if number == number.to_integral_value() else _Refused(f"{quoted(text)} is not an integer")


def _check(value: object, path: tuple[str | int, ...]) -> None:
    if isinstance(value, str):
        if not value.isascii():
            try:
                value.encode()
            except UnicodeEncodeError:
                raise _error(path, "a lone surrogate is not Unicode text") from None
    elif isinstance(value, int):
        if abs(value) > _MAX_INTEGER:
            raise _error(path, "the integer is beyond 2^53 - 1")
    elif isinstance(value, dict | list | tuple):
        if len(path) >= _MAX_DEPTH:
            raise _error(path[:8], f"nested more than {_MAX_DEPTH} deep")
        if isinstance(value, dict):
            for key, member in value.items():
                if not isinstance(key, str):
                    raise _error(path, f"a key must be text, not {type(key).__name__}")
                _check(key, path)
                _check(member, (*path, key))
        else:
            for position, member in enumerate(value):
                _check(member, (*path, position))
    elif isinstance(value, _Refused):
        raise _error(path, value.reason)
    elif value is not None:
        raise _error(path, f"{type(value).__name__} has no canonical form")


def _error(path: tuple[str | int, ...], reason: str) -> CanonicalJSONError:
    place = "".join(f".{step}" if str(step).isidentifier() else f"[{quoted(step)}]" for step in path)
    return CanonicalJSONError(f"at ${place}: {reason}")
