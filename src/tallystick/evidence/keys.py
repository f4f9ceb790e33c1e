"""A log's keys, in the one-line forms of C2SP signed notes."""

import base64
import os
import re
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Self

from tallystick.errors import InputError, quoted, require_text
from tallystick.schemes.signed_json import SigningKey, VerifyKey

_ED25519 = b"\x01"
_PRIVATE_PREFIX = "PRIVATE+KEY+"
_KEY_LINE = re.compile(r"([^+]+)\+([0-9a-f]{8})\+(A[Q-Za-f][A-Za-z0-9+/]{42})")


@dataclass(frozen=True)
class PublicKey:
    """Names a log and its Ed25519 key: `ORIGIN+KEYID+BASE64`."""

    origin: str
    public_bytes: bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        if _PRIVATE_PREFIX in require_text("the public key", text):
            raise InputError("that is a private key; `tallystick key show` prints the public one")
        origin, key_id, material = _parse_line(text, "public")
        key = cls(origin, material)
        if key.verify_key.version != key_id:
            raise InputError("the public key is mistyped: its id does not match its origin and bytes")
        return key

    @cached_property
    def verify_key(self) -> VerifyKey:
        key_id = sha256(self.origin.encode() + b"\n" + _ED25519 + self.public_bytes).hexdigest()[:8]
        return VerifyKey(key_id, self.public_bytes)

    def __str__(self) -> str:
        return _format_line(self, self.public_bytes)


class PrivateKey:
    def __init__(self, origin: str, seed: bytes) -> None:
        check_origin(origin)
        self.public = PublicKey(origin, SigningKey("unnamed", seed).verify_key.public_bytes)
        self.signing_key = SigningKey(self.public.verify_key.version, seed)

    @classmethod
    def generate(cls, origin: str) -> Self:
        return cls(origin, os.urandom(32))

    @classmethod
    def parse(cls, text: str) -> Self:
        origin, key_id, seed = _parse_line(text.removeprefix(_PRIVATE_PREFIX), "private")
        key = cls(origin, seed)
        if key.signing_key.version != key_id:
            raise InputError("the private key is damaged: its id does not match its origin and bytes")
        return key

    def secret_line(self) -> str:
        return _PRIVATE_PREFIX + _format_line(self.public, self.signing_key.seed)


def check_origin(origin: str) -> None:
    if not (0 < len(origin) <= 255 and origin.isprintable()) or " " in origin or "+" in origin:
        raise InputError(
            f"the origin {quoted(origin)} must be 1 to 255 printable characters with no space or +, "
            "such as audit.example.com/default"
        )


def _format_line(key: PublicKey, material: bytes) -> str:
    return f"{key.origin}+{key.verify_key.version}+{base64.b64encode(_ED25519 + material).decode()}"


def _parse_line(text: str, kind: str) -> tuple[str, str, bytes]:
    match = _KEY_LINE.fullmatch(text.strip())
    if match is None:
        raise InputError(f"that is not a {kind} key: expected one line, ORIGIN+KEYID+BASE64, of an Ed25519 key")
    check_origin(match[1])
    return match[1], match[2], base64.b64decode(match[3])[1:]
