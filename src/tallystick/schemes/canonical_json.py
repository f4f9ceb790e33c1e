"""Matrix canonical JSON: one byte string for each value, so that it can be hashed and signed."""

from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

import msgspec

from tallystick.errors import InputError, quoted
from tallystick.schemes._json_text import LONE_SURROGATE, MAX_DEPTH, TOO_DEEP, Path, Refused, located, parse

__all__ = ["CanonicalJSONError", "decode", "encode"]

_MAX_INTEGER = 2**53 - 1
_MIN_INTEGER = -_MAX_INTEGER

# msgspec sorts and escapes as the grammar asks, but would also write floats, dates, bytes and much else.
_write = msgspec.json.Encoder(order="sorted").encode
# Its quicksort takes quadratic time, and deep recursion, on keys in a crafted order. Wider objects reach it sorted.
_MAX_UNSORTED_KEYS = 2048


class CanonicalJSONError(InputError):
    """The value or text is outside the grammar of canonical JSON."""


def encode(value: object) -> bytes:
    """Return the canonical bytes of a value made of mappings, lists, tuples, text, integers, booleans and None."""
    if _all_plain((value,), MAX_DEPTH):
        try:
            return _write(value)
        except UnicodeEncodeError:
            pass  # The slow way names the place.
    return _write(_plain_copy(value, ()))


def decode(text: str | bytes, *, strict: bool = False) -> Any:
    """Read JSON text in any layout, refusing whatever has no canonical form. Bytes must be UTF-8.

    A number such as `1.0` or `1e10` is read as the integer that it equals, or with `strict` refused.
    """
    value = parse(text, CanonicalJSONError, integer=_integer, fraction=_no_fraction if strict else _exact_integer)
    encode(value)
    return value


def _all_plain(members: Iterable[Any], depth_left: int) -> bool:
    """Whether these hold only the exact built-in types, within the limits. Most of `encode`'s time is spent here."""
    for member in members:
        kind = type(member)
        if kind is str:
            continue
        if kind is int:
            if member > _MAX_INTEGER or member < _MIN_INTEGER:
                return False
        elif kind is dict:
            if len(member) > _MAX_UNSORTED_KEYS:
                return False
            for key in member:
                if type(key) is not str:
                    return False
            if not (depth_left and _all_plain(member.values(), depth_left - 1)):
                return False
        elif kind is list or kind is tuple:
            if not (depth_left and _all_plain(member, depth_left - 1)):
                return False
        elif kind is not bool and member is not None:
            return False
    return True


def _plain_copy(value: object, path: Path) -> object:
    """Rebuild the value from parts that are safe to write, or say where and why that cannot be done."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return _plain_text(value, path)
    if isinstance(value, int):
        number = int.__int__(value)
        if abs(number) > _MAX_INTEGER:
            raise _error(path, "the integer is beyond 2^53 - 1")
        return number
    if not isinstance(value, Mapping | list | tuple):
        reason = value.reason if isinstance(value, Refused) else f"{type(value).__name__} has no canonical form"
        raise _error(path, reason)
    if len(path) >= MAX_DEPTH:
        raise _error(path, TOO_DEEP)
    if not isinstance(value, Mapping):
        return [_plain_copy(member, (*path, position)) for position, member in enumerate(value)]
    if len(value) > _MAX_UNSORTED_KEYS and (written := _write_wide(value, MAX_DEPTH - len(path) - 1)):
        return msgspec.Raw(written)
    members: dict[str, object] = {}
    for key, member in value.items():
        if not isinstance(key, str):
            raise _error(path, f"a key must be text, not {type(key).__name__}")
        name = _plain_text(key, (*path, key))
        if name in members:
            raise _error((*path, name), "this key is given twice")
        members[name] = _plain_copy(member, (*path, name))
    return {name: members[name] for name in sorted(members)}


def _write_wide(value: Mapping[Any, Any], depth_left: int) -> bytes | None:
    """The bytes of an object that is plain but for its width, without copying what it holds. Otherwise None."""
    if type(value) is not dict or set(map(type, value)) != {str} or not _all_plain(value.values(), depth_left):
        return None
    try:
        return _write({key: value[key] for key in sorted(value)})
    except UnicodeEncodeError:
        return None


def _plain_text(text: str, path: Path) -> str:
    try:
        return str.encode(text).decode()
    except UnicodeEncodeError:
        raise _error(path, LONE_SURROGATE) from None


def _integer(text: str) -> int | Refused:
    return int(text) if len(text) < 16 else _exact_integer(text)


def _exact_integer(text: str) -> int | Refused:
    # Decimal, because a float would round 1.000000000000000005 to an integer.
    try:
        number = Decimal(text)
    except InvalidOperation:
        return Refused(f"{quoted(text)} has too large an exponent")
    if number.copy_abs() > _MAX_INTEGER:
        return Refused(f"{quoted(text)} is beyond 2^53 - 1")
    return int(number) if number == number.to_integral_value() else Refused(f"{quoted(text)} is not an integer")


def _no_fraction(text: str) -> Refused:
    return Refused(f"{quoted(text)} is written with a fraction or an exponent")


def _error(path: Path, reason: str) -> CanonicalJSONError:
    return CanonicalJSONError(located(path, reason))
