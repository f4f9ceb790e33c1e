"""Redaction markers: the text that replaces a value in the item hash and in objecthash, and carries its digest."""

import re

PREFIX = "**REDACTED**"


class HexDigest:
    """How one algorithm's digests are written: `size` bytes in hex, with or without its `multihash` prefix."""

    def __init__(self, size: int, multihash: str) -> None:
        self.digits = 2 * size
        self.malformed_marker = f"malformed marker: exactly {self.digits} lower-case hex digits must follow {PREFIX}"
        # The length must be exact. A longer marker could absorb the digests of the pairs that follow it, so that those
        # pairs could be removed without changing the hash.
        self._pattern = re.compile(f"(?:{multihash})?([0-9a-f]{{{self.digits}}})")

    def read(self, text: str) -> bytes | None:
        """Return the digest that is written in `text`, or None if it is malformed."""
        match = self._pattern.fullmatch(text)
        return bytes.fromhex(match[1]) if match else None

    def in_marker(self, marker: str) -> bytes | None:
        """Return the digest in a marker, or None if the marker is malformed."""
        return self.read(marker[len(PREFIX) :]) if marker.startswith(PREFIX) else None


# The algorithms of the item hash, by their names in hashlib. Every build of Python has them.
WRITTEN = {
    "sha256": HexDigest(32, "1220"),
    "sha384": HexDigest(48, "2030"),
    "sha512": HexDigest(64, "1340"),
    "sha3_256": HexDigest(32, "1620"),
    "sha3_384": HexDigest(48, "1530"),
    "sha3_512": HexDigest(64, "1440"),
    "blake2b": HexDigest(64, "c0e40240"),
    "blake2s": HexDigest(32, "e0e40220"),
}


def marker_for(digest: bytes) -> str:
    return PREFIX + digest.hex()
