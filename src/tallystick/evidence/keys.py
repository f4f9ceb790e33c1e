"""A log's Ed25519 keys. Each is bound to the log's origin, the name under which the log signs."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from tallystick.errors import InputError, quoted, require_text
from tallystick.evidence.key_lines import NAME_RULE, PRIVATE_PREFIX, KeyLine, KeyType, is_name
from tallystick.schemes.signed_json import SigningKey, VerifyKey


@dataclass(frozen=True)
class PublicKey:
    """A log's origin and Ed25519 public key, written as `ORIGIN+KEYID+BASE64`."""

    origin: str
    public_bytes: bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        if PRIVATE_PREFIX in require_text("the public key", text):
            raise InputError("that is a private key; `tallystick key show` prints the public one")
        line = KeyLine.parse(text, KeyType.LOG, "public key")
        line.check_id(line.material)
        return cls(line.name, line.material)

    @cached_property
    def key_id(self) -> bytes:
        return KeyType.LOG.digest(self.origin, self.public_bytes)[:4]

    @property
    def fingerprint(self) -> str:
        """32 hex digits by which people can compare keys. The key id, their first 8, is short enough to forge."""
        return KeyType.LOG.digest(self.origin, self.public_bytes)[:16].hex(" ", 2)

    @cached_property
    def verify_key(self) -> VerifyKey:
        return VerifyKey(self.key_id.hex(), self.public_bytes)

    def __str__(self) -> str:
        return KeyLine(KeyType.LOG, self.origin, self.key_id, self.public_bytes).format()


class PrivateKey:
    """A log's signing key, with its public key in `public`."""

    def __init__(self, origin: str, seed: bytes) -> None:
        check_origin(origin)
        # A SigningKey is named by the key id, which depends on the public bytes. The first one only derives those.
        self.public = PublicKey(origin, SigningKey("unnamed", seed).verify_key.public_bytes)
        self.signing_key = SigningKey(self.public.key_id.hex(), seed)

    @classmethod
    def generate(cls, origin: str) -> Self:
        return cls(origin, os.urandom(32))

    @classmethod
    def parse(cls, text: str) -> Self:
        line = KeyLine.parse(text.removeprefix(PRIVATE_PREFIX), KeyType.LOG, "private key")
        key = cls(line.name, line.material)
        line.check_id(key.public.public_bytes)
        return key

    def secret_line(self) -> str:
        """Return the private key as the one line that `parse` reads."""
        line = KeyLine(KeyType.LOG, self.public.origin, self.public.key_id, self.signing_key.seed)
        return PRIVATE_PREFIX + line.format()


def check_origin(origin: str) -> None:
    if not is_name(origin):
        raise InputError(f"the origin {quoted(origin)} must be {NAME_RULE}, such as audit.example.com/default")
