"""The Registers item hash: each value is hashed apart, so that one can be redacted and the hash stays."""

import re
from collections.abc import Mapping, Sequence, Set
from hashlib import sha256
from typing import Any
from unicodedata import is_normalized, normalize

from tallystick.errors import InputError, quoted
from tallystick.schemes import _json_text
from tallystick.schemes._markers import MALFORMED, PREFIX, digest_in, marker_for

__all__ = ["Item", "ItemError", "decode", "hash_item", "redact"]

Item = Mapping[str, str | Sequence[str | None] | Set[str | None] | None]

_SET_TYPES = (list, tuple, set, frozenset)
_SPECIFIED_NAME = re.compile("[a-z][a-z0-9-]*")

# Items repeat the same few names, which would be half of the hashing. Values are never kept.
_name_digests: dict[str, bytes] = {}
_MAX_KEPT_NAMES = 1024
_MAX_KEPT_LENGTH = 128


class ItemError(InputError):
    """The item is outside the scheme's model, or holds a malformed marker."""


def decode(text: str | bytes) -> dict[str, Any]:
    """Read an item from JSON text, in which no attribute may be given twice."""
    item: dict[str, Any] = _json_text.read(text, ItemError)
    hash_item(item)
    return item


def hash_item(item: Item, *, allow_markers: bool = True, strict_names: bool = False) -> str:
    """Return the item's hash in hex. Null, empty text and empty sets count as absent.

    Hash new data with `allow_markers=False`, or text that looks like a marker is taken for one.
    `strict_names` holds the names to the specification's pattern.
    """
    if type(item) is not dict:
        item = _as_dict(item)
    pairs = []
    for name, value in item.items():
        name_digest = _name_digests.get(name) or _hash_name(name)
        if strict_names and not _SPECIFIED_NAME.fullmatch(name):
            raise _error(name, "a name must be lower-case ASCII letters, digits and -, and start with a letter")
        if type(value) is str and value.isascii() and value and not value.startswith(PREFIX):  # The usual case.
            pairs.append(name_digest + sha256(b"u" + value.encode()).digest())
        elif digest := _hash_value(name, value, allow_markers):
            pairs.append(name_digest + digest)
    pairs.sort()
    return sha256(b"d" + b"".join(pairs)).hexdigest()


def redact(item: Item, attribute: str, *, member: str | None = None) -> dict[str, Any]:
    """Return a shallow copy of `item`, with the same hash, in which a marker stands for the attribute's value.

    With `member`, it stands only for that member of the attribute's set, wherever and however it is spelled there.
    """
    if not isinstance(attribute, str):
        raise ItemError(f"the attribute to redact must be one name, not {type(attribute).__name__}")
    copy = _as_dict(item)
    digests = {}
    for name, value in copy.items():
        if name not in _name_digests:
            _hash_name(name)
        digests[name] = _hash_value(name, value)
    digest = digests.get(attribute)
    if digest is None:
        raise _error(attribute, "there is no value to redact")
    copy[attribute] = marker_for(digest) if member is None else _redact_member(attribute, copy[attribute], member)
    return copy


def _redact_member(name: str, members: object, member: str) -> list[str | None]:
    if not isinstance(members, _SET_TYPES):
        raise _error(name, "the value is not a set")
    unwanted = _hash_member(name, member)
    digests = [_hash_member(name, each) for each in members]
    if unwanted is None or unwanted not in digests:
        raise _error(name, "the set has no such member")
    return [marker_for(unwanted) if digest == unwanted else each for each, digest in zip(members, digests, strict=True)]


def _as_dict(item: object) -> dict[str, Any]:
    if not isinstance(item, Mapping):
        raise ItemError(f"an item must be an object, not {type(item).__name__}")
    copy = {}
    for name, value in item.items():
        if name in copy:
            raise _error(name, "this name is given twice")
        copy[name] = value
    return copy


def _hash_name(name: object) -> bytes:
    if not isinstance(name, str):
        raise ItemError(f"a name must be text, not {type(name).__name__}")
    if name.startswith(PREFIX):
        raise _error(name, "a name cannot be a marker")
    if not is_normalized("NFC", name):  # Implementations disagree on whether to normalise names.
        raise _error(name, "a name must be in Unicode's NFC form")
    digest = _hash_text(name, name)
    if type(name) is str and len(name) <= _MAX_KEPT_LENGTH:
        if len(_name_digests) >= _MAX_KEPT_NAMES:
            _name_digests.clear()
        _name_digests[name] = digest
    return digest


def _hash_value(name: str, value: object, allow_markers: bool = True) -> bytes | None:
    """None for a value that counts as absent."""
    if value is None or isinstance(value, str):
        return _hash_member(name, value, allow_markers)
    if not isinstance(value, _SET_TYPES):
        raise _error(name, f"a value must be text, a set of texts or null, not {type(value).__name__}")
    digests = {digest for member in value if (digest := _hash_member(name, member, allow_markers))}
    return sha256(b"s" + b"".join(sorted(digests))).digest() if digests else None


def _hash_member(name: str, text: object, allow_markers: bool = True) -> bytes | None:
    if not isinstance(text, str):
        if text is None:
            return None
        raise _error(name, f"a member of a set must be text or null, not {type(text).__name__}")
    if not text.startswith(PREFIX):
        return _hash_text(name, text) if text else None
    if not allow_markers:
        raise _error(name, f"new data may not start with {PREFIX}")
    digest = digest_in(text)
    if digest is None:
        raise _error(name, MALFORMED)
    return digest


def _hash_text(name: str, text: str) -> bytes:
    try:
        return sha256(b"u" + normalize("NFC", text).encode()).digest()
    except UnicodeEncodeError:
        raise _error(name, _json_text.LONE_SURROGATE) from None


def _error(name: str, reason: str) -> ItemError:
    return ItemError(f"attribute {quoted(name)}: {reason}")
