"""A form of a public key that people can read to each other."""

from hashlib import sha256

from tallystick.evidence.keys import PublicKey


def fingerprint(key: PublicKey) -> str:
    """32 digits of the hash whose first 8 are the key's id, which alone is short enough to forge."""
    digest = sha256(key.origin.encode() + b"\n\x01" + key.public_bytes).digest()
    return digest[:16].hex(" ", 2)
