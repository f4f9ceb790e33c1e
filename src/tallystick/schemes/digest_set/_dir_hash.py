"""`dirHash`, which is Go's directory Hash1, and conversion between its hex form and the `h1:` form of go.sum."""

import binascii
import hashlib
import re
from collections.abc import Mapping

from tallystick.errors import quoted
from tallystick.schemes.digest_set._errors import DigestSetError, entry_error


def dir_hash(files: Mapping[bytes, bytes], prefix: str) -> str:
    """Return the dirHash of a tree, given each file's SHA-256 by path. `prefix` is a folder put before each path."""
    before_name = b"  " + (prefix.removesuffix("/").encode() + b"/" if prefix else b"")
    summary = hashlib.sha256()
    for name in sorted(files):
        if b"\n" in name:
            raise entry_error(name, "has a line break in its name, which dirHash cannot express")
        summary.update(binascii.hexlify(files[name]) + before_name + name + b"\n")
    return summary.hexdigest()


def to_h1(value: str) -> str:
    """Convert a `dirHash` from hex to the `h1:BASE64` form that go.sum uses.

    Raise `DigestSetError` unless `value` is 64 hex digits, in either case.
    """
    if not isinstance(value, str) or not re.fullmatch("[0-9a-fA-F]{64}", value):
        raise DigestSetError(f"a dirHash is 64 hex digits, not {quoted(value)}")
    return "h1:" + binascii.b2a_base64(bytes.fromhex(value), newline=False).decode()


def from_h1(text: str) -> str:
    """Convert a hash in go.sum's `h1:BASE64` form to a `dirHash` in lower-case hex.

    Raise `DigestSetError` unless `text` is exactly what `to_h1` would write for some value.
    """
    if isinstance(text, str) and re.fullmatch("h1:[A-Za-z0-9+/]{43}=", text):
        value = binascii.a2b_base64(text[3:]).hex()
        # Go compares the text, so base64 with spare bits set is not the same hash.
        if to_h1(value) == text:
            return value
    raise DigestSetError(f"expected h1: and the base64 of 32 bytes, not {quoted(text)}")
