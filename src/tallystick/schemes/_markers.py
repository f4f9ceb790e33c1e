"""Redaction markers: the text that replaces a value in the item hash and in objecthash, and carries its digest."""

import re

PREFIX = "**REDACTED**"
MALFORMED = f"malformed marker: exactly 64 lower-case hex digits must follow {PREFIX}"

# The length must be exact. A longer marker could absorb the digests of the pairs that follow it, so that those pairs
# could be removed without changing the hash. The optional 1220 is the multihash prefix for SHA-256.
_MARKER = re.compile(re.escape(PREFIX) + "(?:1220)?([0-9a-f]{64})")


def digest_in(marker: str) -> bytes | None:
    """Return the digest in a marker, or None if the marker is malformed."""
    match = _MARKER.fullmatch(marker)
    return bytes.fromhex(match[1]) if match else None


def marker_for(digest: bytes) -> str:
    return PREFIX + digest.hex()
