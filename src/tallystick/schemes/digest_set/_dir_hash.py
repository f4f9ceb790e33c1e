"""Go's directory Hash1, and its two spellings."""

import binascii
import hashlib
import re
from collections.abc import Mapping

from tallystick.errors import quoted
from tallystick.schemes.digest_set._errors import DigestSetError, entry_error


def dir_hash(files: Mapping[bytes, bytes], prefix: str) -> str:
    """The dirHash of the files whose SHA-256 digests are given by path."""
    before_name = b"  " + (prefix.removesuffix("/").encode() + b"/" if prefix else b"")
    summary = hashlib.sha256()
    for name in sorted(files):
        if b"\n" in name:
            raise entry_error(name, "has a line break in its name, which dirHash cannot express")
        summary.update(binascii.hexlify(files[name]) + before_name + name + b"\n")
    return summary.hexdigest()


def to_h1(value: str) -> str:
    """A dirHash as go.sum writes it."""
    if not isinstance(value, str) or not re.fullmatch("[0-9a-fA-F]{64}", value):
        raise DigestSetError(f"a dirHash is 64 hex digits, not {quoted(value)}")
    return "h1:" + binascii.b2a_base64(bytes.fromhex(value), newline=False).decode()


def from_h1(text: str) -> str:
    """The dirHash that go.sum writes as `text`."""
    if isinstance(text, str) and re.fullmatch("h1:[A-Za-z0-9+/]{43}=", text):
        value = binascii.a2b_base64(text[3:]).hex()
        if to_h1(value) == text:  # Go compares the text, so spare bits matter.
            return value
    raise DigestSetError(f"expected h1: and the base64 of 32 bytes, not {quoted(text)}")
