"""The item hash of an entry's salted values, as "Item" in docs/format.md defines it.

It is the Registers item hash of `{escape(name): salt + ":" + escape(text)}`. That object contains only ASCII text, so
this module spells out the one case of the scheme that it needs. The tests compare it with `schemes.item_hash`.
"""

import re
from collections.abc import Mapping
from hashlib import sha256

from tallystick.errors import quoted
from tallystick.schemes.item_hash import ItemError

MARKER_PREFIX = "**REDACTED**"

# A stored value is (salt, text), or the marker that stands for an erased value.
Value = tuple[str, str] | str

# Both patterns must match exactly. If a salt could have any form, the start of a text that contains a colon could be
# moved into the salt without changing the hash.
_SALT = re.compile(r"[0-9a-f]{32}")
_MARKER = re.compile(r"\*\*REDACTED\*\*[0-9a-f]{64}")
_NEEDS_ESCAPE = re.compile(r"[^\x00-$&-\x7f]+")  # The percent sign, and all but ASCII.


def hash_values(values: Mapping[str, Value]) -> str:
    """Return the item hash in hex, or raise ItemError for a malformed name, salt or marker (Item, step 4)."""
    pairs = [name_digest(name) + value_digest(name, value) for name, value in values.items()]
    return sha256(b"d" + b"".join(sorted(pairs))).hexdigest()


def name_digest(name: str) -> bytes:
    """Return the digest of an attribute's name (Item, step 2)."""
    if name.startswith(MARKER_PREFIX):
        raise ItemError(f"attribute {quoted(name)}: a name cannot be a marker")
    return sha256(f"u{escape(name)}".encode()).digest()


def value_digest(name: str, value: Value) -> bytes:
    """Return the digest of a value, which a marker gives in hex (Item, step 3). `name` is only for messages."""
    if isinstance(value, str):
        if not _MARKER.fullmatch(value):
            raise ItemError(f"{quoted(name)} holds a malformed erasure marker")
        return bytes.fromhex(value.removeprefix(MARKER_PREFIX))
    salt, text = value
    if not _SALT.fullmatch(salt):
        raise ItemError(f"{quoted(name)} has a malformed salt")
    return sha256(f"u{salt}:{escape(text)}".encode()).digest()


def marker_for(name: str, value: Value) -> str:
    """Return the marker that can stand for this value and leave the item hash as it is."""
    return MARKER_PREFIX + value_digest(name, value).hex()


def escape(text: str) -> str:
    """Percent-encode text to ASCII, so that the scheme's Unicode normalisation cannot change it (Item, step 1)."""
    if text.isascii() and "%" not in text:
        return text
    return _NEEDS_ESCAPE.sub(lambda run: "%" + run[0].encode().hex("%").upper(), text)
