"""The Registers item hash, which hashes each value separately so that a value can be redacted without changing it.

An item is a flat mapping from attribute names to text or sets of text. `redact` replaces a value with a marker:
`**REDACTED**` followed by the value's digest in hex. For nested JSON, use `object_hash`.

Every digest is the hash of a one-letter tag and a payload: `u` and the UTF-8 of a text, `s` and the sorted digests of a
set's members, or `d` and the item's sorted pairs of name digest and value digest. The hash is SHA-256 by default.
"""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any
from unicodedata import is_normalized, normalize

from tallystick.errors import InputError, quoted
from tallystick.schemes import _json_text
from tallystick.schemes._markers import PREFIX, WRITTEN, marker_for

__all__ = ["Item", "ItemError", "decode", "hash_item", "redact"]

Item = Mapping[str, str | Sequence[str | None] | Set[str | None] | None]
"""A mapping from each attribute's name to text, None, or a set of texts given as a list, tuple, set or frozenset."""

_SET_TYPES = (list, tuple, set, frozenset)
_SPECIFIED_NAME = re.compile("[a-z][a-z0-9-]*")
_MAX_KEPT_NAMES = 1024
_MAX_KEPT_LENGTH = 128


class ItemError(InputError):
    """An item that is outside the scheme's model or contains a malformed marker, or a redaction that is impossible."""


class _Algorithm:
    """A hash function, the form of its markers, and a cache of its digests of names."""

    def __init__(self, name: str) -> None:
        self.new: Callable[[bytes], hashlib._Hash] = getattr(hashlib, name)
        self.written = WRITTEN[name]
        # Items repeat the same few names, and hashing them would be half of the work. Values are never cached.
        self.name_digests: dict[str, bytes] = {}


_ALGORITHMS = {name: _Algorithm(name) for name in WRITTEN}


def decode(text: str | bytes, *, algorithm: str = "sha256") -> dict[str, Any]:
    """Parse an item from JSON text or UTF-8 bytes, and check that `algorithm` can hash it. Markers are allowed.

    Raise `ItemError` for bad JSON, an attribute that is given twice, and anything that `hash_item` refuses.
    """
    item: dict[str, Any] = _json_text.read(text, ItemError)
    hash_item(item, algorithm=algorithm)
    return item


def hash_item(item: Item, *, allow_markers: bool = True, strict_names: bool = False, algorithm: str = "sha256") -> str:
    """Return the item's hash in lower-case hex.

    Values are normalised to Unicode NFC. The order and repetition of a set's members do not count. None, empty text and
    empty sets count as absent. A marker counts as the value that it replaced.

    Hash new data with `allow_markers=False`, which refuses any text that starts with `**REDACTED**`. The scheme cannot
    escape such text, so by default a value that has the form of a marker is taken for one. `strict_names` requires
    every name to match the specification's pattern, `[a-z][a-z0-9-]*`.

    `algorithm` is sha256, sha384, sha512, sha3_256, sha3_384, sha3_512, blake2b or blake2s. It computes every digest,
    so the item's markers must have been made with the same one.

    Raise `ItemError` for a number, boolean or nested value, a malformed marker, a lone surrogate, a name that is not
    text in NFC or that starts like a marker, and an unknown algorithm.
    """
    using = _algorithm(algorithm)
    new, name_digests = using.new, using.name_digests
    if type(item) is not dict:
        item = _as_dict(item)
    pairs = []
    for name, value in item.items():
        name_digest = name_digests.get(name) or _hash_name(using, name)
        if strict_names and not _SPECIFIED_NAME.fullmatch(name):
            raise _error(name, "a name must be lower-case ASCII letters, digits and -, and start with a letter")
        # Most values are plain ASCII text, which needs no normalisation and is hashed inline for speed.
        if type(value) is str and value.isascii() and value and not value.startswith(PREFIX):
            pairs.append(name_digest + new(b"u" + value.encode()).digest())
        elif digest := _hash_value(using, name, value, allow_markers):
            pairs.append(name_digest + digest)
    pairs.sort()
    return new(b"d" + b"".join(pairs)).hexdigest()


def redact(item: Item, attribute: str, *, member: str | None = None, algorithm: str = "sha256") -> dict[str, Any]:
    """Return a shallow copy of `item`, with the same hash, in which a marker replaces the value of `attribute`.

    With `member`, replace only that member of the attribute's set, and return the set as a list. Every occurrence is
    replaced, including other spellings with the same NFC form. `algorithm` must be the same as for `hash_item`.

    The scheme has no salt, so a marker does not hide a value that can be guessed. Add random text to such values before
    the hash is first published.

    Raise `ItemError` if the item cannot be hashed, if the value is absent or empty (a marker would change the hash), or
    if `member` is given and the value is not a set that contains it.
    """
    if not isinstance(attribute, str):
        raise ItemError(f"the attribute to redact must be one name, not {type(attribute).__name__}")
    using, copy = _algorithm(algorithm), _as_dict(item)
    digests = {}
    for name, value in copy.items():
        if name not in using.name_digests:
            _hash_name(using, name)
        digests[name] = _hash_value(using, name, value)
    digest = digests.get(attribute)
    if digest is None:
        raise _error(attribute, "there is no value to redact")
    copy[attribute] = (
        marker_for(digest) if member is None else _redact_member(using, attribute, copy[attribute], member)
    )
    return copy


def _algorithm(name: str) -> _Algorithm:
    try:
        return _ALGORITHMS[name]
    except (KeyError, TypeError):
        raise ItemError(f"the algorithm is one of {', '.join(_ALGORITHMS)}, not {quoted(name)}") from None


def _redact_member(using: _Algorithm, name: str, members: object, member: str) -> list[str | None]:
    if not isinstance(members, _SET_TYPES):
        raise _error(name, "the value is not a set")
    unwanted = _hash_member(using, name, member)
    digests = [_hash_member(using, name, each) for each in members]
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


def _hash_name(using: _Algorithm, name: object) -> bytes:
    """Check an attribute's name and return its digest, caching the digest of a short name."""
    if not isinstance(name, str):
        raise ItemError(f"a name must be text, not {type(name).__name__}")
    if name.startswith(PREFIX):
        raise _error(name, "a name cannot be a marker")
    if not is_normalized("NFC", name):  # Implementations disagree on whether to normalise names.
        raise _error(name, "a name must be in Unicode's NFC form")
    digest = _hash_text(using, name, name)
    if type(name) is str and len(name) <= _MAX_KEPT_LENGTH:
        if len(using.name_digests) >= _MAX_KEPT_NAMES:
            using.name_digests.clear()
        using.name_digests[name] = digest
    return digest


def _hash_value(using: _Algorithm, name: str, value: object, allow_markers: bool = True) -> bytes | None:
    """Return the digest of a text or a set, or None for a value that counts as absent."""
    if value is None or isinstance(value, str):
        return _hash_member(using, name, value, allow_markers)
    if not isinstance(value, _SET_TYPES):
        raise _error(name, f"a value must be text, a set of texts or null, not {type(value).__name__}")
    digests = {digest for member in value if (digest := _hash_member(using, name, member, allow_markers))}
    return using.new(b"s" + b"".join(sorted(digests))).digest() if digests else None


def _hash_member(using: _Algorithm, name: str, text: object, allow_markers: bool = True) -> bytes | None:
    """Return the digest of a text or the digest in a marker. Return None for None and for empty text."""
    if not isinstance(text, str):
        if text is None:
            return None
        raise _error(name, f"a member of a set must be text or null, not {type(text).__name__}")
    if not text.startswith(PREFIX):
        return _hash_text(using, name, text) if text else None
    if not allow_markers:
        raise _error(name, f"new data may not start with {PREFIX}")
    digest = using.written.in_marker(text)
    if digest is None:
        raise _error(name, using.written.malformed_marker)
    return digest


def _hash_text(using: _Algorithm, name: str, text: str) -> bytes:
    try:
        return using.new(b"u" + normalize("NFC", text).encode()).digest()
    except UnicodeEncodeError:
        raise _error(name, _json_text.LONE_SURROGATE) from None


def _error(name: str, reason: str) -> ItemError:
    return ItemError(f"attribute {quoted(name)}: {reason}")
