"""The log's use of the item hash: each value is a salt, a colon and the text, in ASCII."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from hashlib import sha256
from operator import itemgetter
from typing import Any

from tallystick.model.shapes import Names, per_shape
from tallystick.schemes import item_hash

try:  # For one block, OpenSSL 3 takes longer to get ready than the implementation in Python 3.11 takes to hash.
    from _sha256 import sha256 as _sha256_of_one_block  # type: ignore[import-not-found]
except ImportError:
    _sha256_of_one_block = sha256

MARKER_PREFIX = "**REDACTED**"

# (salt, text), or the marker that stands for an erased value.
Value = tuple[str, str] | str

_MARKER = re.compile(r"\*\*REDACTED\*\*[0-9a-f]{64}")
_NEEDS_ESCAPE = re.compile(r"[^\x00-$&-\x7f]+")  # The percent sign, and all but ASCII.
_FITS_ONE_BLOCK = 55 - 34  # Characters of text: a block holds 55 bytes, and "u", the salt and ":" take 34.


def are_salts(texts: Sequence[str]) -> bool:
    """The shape is exact. With a loose salt, text could move across the colon under the same hash."""
    digits = "".join(texts)
    return (
        set(map(len, texts)) == {32} and digits.isascii() and not digits.encode().translate(None, b"0123456789abcdef")
    )


def is_marker(text: str) -> bool:
    return _MARKER.fullmatch(text) is not None


def hash_values(values: Mapping[str, Value]) -> str:
    return item_hash.hash_item({_escape(name): _item_value(value) for name, value in values.items()})


def hash_items(shapes: Iterable[Names], salts: Sequence[str], texts: Sequence[str]) -> list[bytes]:
    """`hash_values` of many events that have no marker: the names of each, and the salts and texts of all in a row.

    Hashing is most of the log's work, so this spells out the one case of the scheme that it needs.
    """
    digests = [
        _sha256_of_one_block(f"u{salt}:{text}".encode()).digest()
        if len(text) <= _FITS_ONE_BLOCK and text.isascii() and "%" not in text
        else sha256(f"u{salt}:{_escape(text)}".encode()).digest()
        for salt, text in zip(salts, texts, strict=True)
    ]
    items, end = [], 0
    for fixed, in_order, width in map(_layout, shapes):
        items.append(sha256(b"".join(in_order(fixed + digests[end : (end := end + width)]))).digest())
    return items


def marker_for(value: Value) -> str:
    return str(item_hash.redact({"value": _item_value(value)}, "value")["value"])


@per_shape
def _layout(names: Names) -> tuple[list[bytes], Callable[[list[bytes]], Any], int]:
    """Return the tag and the names' digests, a getter, and the number of names.

    Given that list followed by the values' digests, the getter puts them all in the order in which they are hashed.
    """
    fixed, width = [b"d", *(_name_digest((name,)) for name in names)], len(names)
    places = sorted(range(1, width + 1), key=fixed.__getitem__)
    return fixed, itemgetter(0, *(each for place in places for each in (place, place + width))), width


@per_shape
def _name_digest(one_name: Names) -> bytes:
    name = _escape(one_name[0])
    item_hash.hash_item({name: None})  # Raises for a name that the scheme refuses.
    return sha256(b"u" + name.encode()).digest()


def _item_value(value: Value) -> str:
    return value if isinstance(value, str) else f"{value[0]}:{_escape(value[1])}"


def _escape(text: str) -> str:
    """Make text ASCII, so that the scheme's Unicode normalisation cannot touch it."""
    if text.isascii() and "%" not in text:
        return text
    return _NEEDS_ESCAPE.sub(lambda run: "%" + run[0].encode().hex("%").upper(), text)
