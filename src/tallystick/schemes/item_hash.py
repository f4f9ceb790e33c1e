"""The Registers item hash: each value is hashed apart, so that one can be redacted and the hash stays."""

import re
import unicodedata
from collections.abc import Mapping
from hashlib import sha256

from tallystick.errors import InputError, quoted

__all__ = ["ItemError", "hash_item", "redact"]

_MARKER_PREFIX = "**REDACTED**"
# The length is exact: a longer marker could swallow the pairs after it and keep the hash.
_MARKER = re.compile(r"\*\*REDACTED\*\*(?:1220)?([0-9a-f]{64})")


class ItemError(InputError):
    """The item is outside the scheme's model, or holds a malformed marker."""


def hash_item(item: Mapping[str, str | None]) -> str:
    """Return the item's hash in hex. Null and empty values count as absent."""
    pairs = [_hash_text(name) + _hash_value(name, value) for name, value in item.items() if value]
    pairs.sort()
    return sha256(b"d" + b"".join(pairs)).hexdigest()


def redact(item: Mapping[str, str | None], attribute: str) -> dict[str, str | None]:
    """Return a copy of `item`, with the same hash, in which a marker stands for that attribute's value."""
    value = item.get(attribute)
    if not value:
        raise ItemError(f"{quoted(attribute)} has no value to redact")
    return {**item, attribute: _MARKER_PREFIX + _hash_value(attribute, value).hex()}


def _hash_value(name: str, value: str) -> bytes:
    if not value.startswith(_MARKER_PREFIX):
        return _hash_text(value)
    match = _MARKER.fullmatch(value)
    if match is None:
        raise ItemError(f"{quoted(name)} holds a malformed marker: 64 lower-case hex digits must follow")
    return bytes.fromhex(match[1])


def _hash_text(text: str) -> bytes:
    return sha256(b"u" + unicodedata.normalize("NFC", text).encode()).digest()
