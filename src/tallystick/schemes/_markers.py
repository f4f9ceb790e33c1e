"""The text that stands for a redacted value in the item hash and in objecthash."""

import re

PREFIX = "**REDACTED**"
MALFORMED = f"malformed marker: exactly 64 lower-case hex digits must follow {PREFIX}"

# The length is exact: a longer marker could swallow the pairs after it and keep the hash. 1220 is multihash's prefix.
_MARKER = re.compile(re.escape(PREFIX) + "(?:1220)?([0-9a-f]{64})")


def digest_in(marker: str) -> bytes | None:
    """The digest that a marker holds, or None if it is malformed."""
    match = _MARKER.fullmatch(marker)
    return bytes.fromhex(match[1]) if match else None


def marker_for(digest: bytes) -> str:
    return PREFIX + digest.hex()
