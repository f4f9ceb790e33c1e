"""Ben Laurie's objecthash of nested JSON, in which any part can be redacted without changing the hash.

`redact` replaces a part with a marker: `**REDACTED**` followed by the part's digest in hex. Unlike in the Registers
item hash (`item_hash`), lists keep their order, and nulls and empty values count.
"""

import math
import re
import sys
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from tallystick.errors import InputError, quoted
from tallystick.schemes import _json_text
from tallystick.schemes._json_text import LONE_SURROGATE, MAX_DEPTH, MAX_DIGITS, TOO_DEEP, Path, located
from tallystick.schemes._markers import PREFIX, WRITTEN, marker_for

__all__ = ["ObjectHashError", "decode", "hash_object", "redact"]

_INTEGER_LIMIT = 10**MAX_DIGITS
_BAD_ESCAPE = re.compile("~(?![01])")
_POSITION = re.compile("0|[1-9][0-9]{0,17}")


class ObjectHashError(InputError):
    """A value that cannot be hashed, such as one with a malformed marker, or a path that names no part of a value."""


def decode(text: str | bytes) -> Any:
    """Parse JSON text or UTF-8 bytes into a value for `hash_object`.

    A number with a fraction or an exponent is read as the nearest float. Raise `ObjectHashError` for bad JSON, a
    duplicate key, a float that overflows, an integer of more than 600 digits, or more than 128 levels of nesting.
    """
    return _json_text.read(text, ObjectHashError)


def hash_object(value: object, *, integers: bool = False, nfc: bool = False, allow_markers: bool = True) -> str:
    """Return the value's hash as 64 lower-case hex digits.

    The value may consist of mappings with text keys, lists, tuples, text, numbers, booleans and None. A marker counts
    as the part that it replaced.

    - `integers`: by default every number is hashed as a float (the reference implementation's "common JSON"), so 1 and
      1.0 have the same hash, and an integer that no float represents exactly is refused. If true, integers are hashed
      as integers ("Python JSON").
    - `nfc`: normalise text and keys to Unicode NFC.
    - `allow_markers`: pass False for new data, to refuse any text that starts with `**REDACTED**`. The scheme cannot
      escape such text, so by default a text that has the form of a marker is taken for one.

    Raise `ObjectHashError` for any other type, a malformed marker, a lone surrogate, two keys of one object with the
    same digest, an integer of more than 600 digits, or more than 128 levels of nesting.
    """
    return _Hasher(integers, nfc, allow_markers).digest(value, ()).hex()


def redact(value: object, path: str, *, with_key: bool = False, integers: bool = False, nfc: bool = False) -> Any:
    """Return a copy of `value`, with the same hash, in which a marker replaces the part at `path`.

    `path` is a JSON Pointer (RFC 6901), such as `/users/0/name`; the empty path means the whole value. If the part is a
    member of an object, `with_key` redacts its key as well. Pass the same `integers` and `nfc` as to `hash_object`.
    Only the containers along the path are copied, and all other parts are shared with `value`.

    The scheme has no salt, so a marker does not hide a part that can be guessed.

    Raise `ObjectHashError` if the value cannot be hashed, if the path is malformed or names no part, or if `with_key`
    is set for a part that has no key.
    """
    steps = _steps(path)
    hasher = _Hasher(integers, nfc, allow_markers=True)
    # Refuse a value that cannot be hashed, even if the fault lies outside the path.
    hasher.digest(value, ())

    def rebuilt(part: object, place: Path) -> object:
        if len(place) == len(steps):
            if with_key and not (place and isinstance(place[-1], str)):
                raise _error(place, "only a member of an object has a key to redact")
            return marker_for(hasher.digest(part, place))
        step = steps[len(place)]
        if isinstance(part, Mapping) and step in part:
            member = rebuilt(part[step], (*place, step))
            hide_key = with_key and len(place) == len(steps) - 1
            new_key = marker_for(hasher.digest(step, place)) if hide_key else step
            return dict((new_key, member) if key == step else (key, other) for key, other in part.items())
        if isinstance(part, list | tuple) and _POSITION.fullmatch(step) and (position := int(step)) < len(part):
            return [*part[:position], rebuilt(part[position], (*place, position)), *part[position + 1 :]]
        raise _error(place, f"there is no {quoted(step)} to redact")

    return rebuilt(value, ())


@dataclass(frozen=True)
class _Hasher:
    """The recursive hash under one choice of `hash_object`'s options. `path` locates errors and limits the depth."""

    integers: bool
    nfc: bool
    allow_markers: bool

    def digest(self, value: object, path: Path) -> bytes:
        if isinstance(value, str):
            return self._text(value, path)
        if value is None:
            return _tagged(b"n", b"")
        if isinstance(value, bool):
            return _tagged(b"b", b"1" if value else b"0")
        if isinstance(value, int):
            return self._integer(value, path)
        if isinstance(value, float):
            return _tagged(b"f", _float_text(value).encode())
        if not isinstance(value, Mapping | list | tuple):
            raise _error(path, f"{type(value).__name__} is not JSON")
        if len(path) >= MAX_DEPTH:
            raise _error(path, TOO_DEEP)
        if isinstance(value, Mapping):
            return self._object(value, path)
        return _tagged(b"l", b"".join([self.digest(each, (*path, position)) for position, each in enumerate(value)]))

    def _object(self, members: Mapping[object, object], path: Path) -> bytes:
        pairs: dict[bytes, bytes] = {}
        for key, member in members.items():
            if not isinstance(key, str):
                raise _error(path, f"a key must be text, not {type(key).__name__}")
            place = (*path, key)
            key_digest = self._text(key, place)
            if key_digest in pairs:
                raise _error(place, "this key is given twice, in another spelling or as a marker")
            pairs[key_digest] = key_digest + self.digest(member, place)
        return _tagged(b"d", b"".join(sorted(pairs.values())))

    def _text(self, text: str, path: Path) -> bytes:
        if text.startswith(PREFIX):
            if not self.allow_markers:
                raise _error(path, f"new data may not start with {PREFIX}")
            digest = WRITTEN["sha256"].in_marker(text)
            if digest is None:
                raise _error(path, WRITTEN["sha256"].malformed_marker)
            return digest
        try:
            return _tagged(b"u", (unicodedata.normalize("NFC", text) if self.nfc else text).encode())
        except UnicodeEncodeError:
            raise _error(path, LONE_SURROGATE) from None

    def _integer(self, number: int, path: Path) -> bytes:
        if abs(number) >= _INTEGER_LIMIT:
            raise _error(path, f"the integer has more than {MAX_DIGITS} digits")
        if self.integers:
            return _tagged(b"i", b"%d" % number)
        if abs(number) > sys.float_info.max or float(number) != number:
            raise _error(path, "as a float, this integer would share its hash with others; hash integers as integers")
        return _tagged(b"f", _float_text(float(number)).encode())


def _tagged(tag: bytes, payload: bytes) -> bytes:
    return sha256(tag + payload).digest()


def _float_text(number: float) -> str:
    """Return the text that objecthash hashes for a float.

    For a magnitude of m * 2^e with 1/2 < m <= 1, the text is the sign, e, a colon and the binary digits of m.
    """
    if math.isnan(number):
        return "NaN"
    if math.isinf(number):
        return "Infinity" if number > 0 else "-Infinity"
    if number == 0:
        return "+0:"
    mantissa, exponent = math.frexp(abs(number))
    if mantissa == 0.5:
        mantissa, exponent = 1.0, exponent - 1
    digits = f"{int(mantissa * 2**53):054b}".rstrip("0")
    return f"{'-' if number < 0 else '+'}{exponent}:{digits}"


def _steps(pointer: str) -> list[str]:
    """Split a JSON Pointer into its unescaped keys and list positions."""
    if not isinstance(pointer, str) or pointer[:1] not in ("", "/") or _BAD_ESCAPE.search(pointer):
        raise ObjectHashError(
            f"the path {quoted(pointer)} is not a JSON Pointer such as /users/0/name; in a key, write ~ as ~0, / as ~1"
        )
    return [step.replace("~1", "/").replace("~0", "~") for step in pointer.split("/")[1:]]


def _error(path: Path, reason: str) -> ObjectHashError:
    return ObjectHashError(located(path, reason))
