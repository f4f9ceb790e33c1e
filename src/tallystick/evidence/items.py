"""The log's use of the item hash: each value is a salt, a colon and the text, in ASCII."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from hashlib import sha256
from operator import itemgetter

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


def hash_items(shapes: Iterable[Names], salts: Sequence[str], texts: Sequence[str]) -> list[bytes]:
    """`hash_values` of many events that have no marker: the names of each, and the salts and texts of all in a row.

    Hashing is most of the log's work, so this spells out the one case of the scheme that it needs.
    """
    texts = [text if text.isascii() and "%" not in text else _escape(text) for text in texts]
    digests = [sha256(f"u{salt}:{text}".encode()).digest() for salt, text in zip(salts, texts, strict=True)]
    items, end = [], 0
    for template, in_order, width in map(_layout, shapes):
        items.append(sha256(template % in_order(digests[end : (end := end + width)])).digest())
    return items


def marker_for(value: Value) -> str:
    return str(item_hash.redact({"value": _item_value(value)}, "value")["value"])


@per_shape
def _layout(names: Names) -> tuple[bytes, Callable[[list[bytes]], object], int]:
    """What is hashed, with gaps for the values' digests; what puts those in the gaps' order; and how many they are."""
    escaped = list(map(_escape, names))
    item_hash.hash_item(dict.fromkeys(escaped))  # Raises for a name that the scheme refuses.
    digests = sorted((sha256(b"u" + name.encode()).digest(), place) for place, name in enumerate(escaped))
    template = b"d" + b"".join(digest.replace(b"%", b"%%") + b"%b" for digest, _ in digests)
    return template, itemgetter(*(place for _, place in digests)), len(names)


def _item_value(value: Value) -> str:
    return value if isinstance(value, str) else f"{value[0]}:{_escape(value[1])}"


def _escape(text: str) -> str:
    """Make text ASCII, so that the scheme's Unicode normalisation cannot touch it."""
    if text.isascii() and "%" not in text:
        return text
    return _NEEDS_ESCAPE.sub(lambda run: "%" + run[0].encode().hex("%").upper(), text)
