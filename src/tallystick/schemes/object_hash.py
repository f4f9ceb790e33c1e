"""Ben Laurie's objecthash of nested JSON, with redaction by path.

It is not the Registers item hash: here lists keep their order, and nulls and empty values count.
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
from tallystick.schemes._markers import MALFORMED, PREFIX, digest_in, marker_for

__all__ = ["ObjectHashError", "decode", "hash_object", "redact"]

_INTEGER_LIMIT = 10**MAX_DIGITS
_BAD_ESCAPE = re.compile("~(?![01])")
_POSITION = re.compile("0|[1-9][0-9]{0,17}")


class ObjectHashError(InputError):
    """The value is not JSON or holds a malformed marker, or a path leads nowhere."""


def decode(text: str | bytes) -> Any:
    """Read JSON text, in which no key may be given twice."""
    return _json_text.read(text, ObjectHashError)


def hash_object(value: object, *, integers: bool = False, nfc: bool = False, allow_markers: bool = True) -> str:
    """Return the value's hash in hex.

    Every number is hashed as a float ("common JSON") unless `integers` keeps them apart ("Python JSON").
    `nfc` normalises text and keys. Hash new data with `allow_markers=False`.
    """
    return _Hasher(integers, nfc, allow_markers).digest(value, ()).hex()


def redact(value: object, path: str, *, with_key: bool = False, integers: bool = False, nfc: bool = False) -> Any:
    """Return a copy of `value`, with the same hash, in which a marker stands for the part at `path`.

    `path` is a JSON Pointer, such as `/users/0/name`. `with_key` redacts that member's key as well.
    Parts off the path are shared with `value`. `integers` and `nfc` must be as they are for `hash_object`.
    """
    steps = _steps(path)
    hasher = _Hasher(integers, nfc, allow_markers=True)
    hasher.digest(value, ())  # What has no hash cannot keep it.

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
            digest = digest_in(text)
            if digest is None:
                raise _error(path, MALFORMED)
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
    """The sign, e, a colon and the binary digits of m, where the magnitude is m * 2^e and 1/2 < m <= 1."""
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
    if not isinstance(pointer, str) or pointer[:1] not in ("", "/") or _BAD_ESCAPE.search(pointer):
        raise ObjectHashError(
            f"the path {quoted(pointer)} is not a JSON Pointer such as /users/0/name; in a key, write ~ as ~0, / as ~1"
        )
    return [step.replace("~1", "/").replace("~0", "~") for step in pointer.split("/")[1:]]


def _error(path: Path, reason: str) -> ObjectHashError:
    return ObjectHashError(located(path, reason))
