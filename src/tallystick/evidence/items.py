"""The log's use of the item hash: each value is a salt, a colon and the text, in ASCII."""

import re
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from itertools import repeat

from tallystick.evidence.shapes import Names, per_shape
from tallystick.schemes import item_hash

MARKER_PREFIX = "**REDACTED**"

# (salt, text), or the marker that stands for an erased value.
Value = tuple[str, str] | str

_MARKER = re.compile(r"\*\*REDACTED\*\*[0-9a-f]{64}")
_NEEDS_ESCAPE = re.compile(r"[%\x80-\U0010ffff]+")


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


def hash_items(names: Names, salts: Sequence[Sequence[str]], columns: Sequence[Sequence[str]]) -> list[bytes]:
    """`hash_values` of many events that have no marker, given a column of salts and one of texts for each name.

    Hashing is most of the log's work, so this spells out the one case of the scheme that it needs.
    """
    parts: list[Iterable[bytes]] = [repeat(b"d")]
    for name_digest, place in _name_digests(names):
        texts = columns[place]
        if not (joined := "".join(texts)).isascii() or "%" in joined:
            texts = list(map(_escape, texts))
        digests = [sha256(f"u{salt}:{text}".encode()).digest() for salt, text in zip(salts[place], texts)]  # noqa: B905
        parts += repeat(name_digest), digests
    return [sha256(item).digest() for item in map(b"".join, zip(*parts))]  # noqa: B905


def marker_for(value: Value) -> str:
    return str(item_hash.redact({"value": _item_value(value)}, "value")["value"])


@per_shape
def _name_digests(names: Names) -> list[tuple[bytes, int]]:
    """In the order in which they are hashed, each with its place among the names."""
    escaped = list(map(_escape, names))
    item_hash.hash_item(dict.fromkeys(escaped))  # Raises for a name that the scheme refuses.
    return sorted((sha256(b"u" + name.encode()).digest(), place) for place, name in enumerate(escaped))


def _item_value(value: Value) -> str:
    return value if isinstance(value, str) else f"{value[0]}:{_escape(value[1])}"


def _escape(text: str) -> str:
    """Make text ASCII, so that the scheme's Unicode normalisation cannot touch it."""
    if text.isascii() and "%" not in text:
        return text
    return _NEEDS_ESCAPE.sub(lambda run: "%" + run[0].encode().hex("%").upper(), text)
