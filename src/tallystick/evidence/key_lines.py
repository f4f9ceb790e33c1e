"""The one-line form of an Ed25519 key that C2SP signed notes define. Logs and witnesses both use it."""

import base64
import re
from enum import IntEnum
from hashlib import sha256
from typing import NamedTuple, Self

from tallystick.errors import InputError

PRIVATE_PREFIX = "PRIVATE+KEY+"
NAME_RULE = "1 to 255 printable characters with no space or +"

_LINE = re.compile(r"([^+]+)\+([0-9a-f]{8})\+([A-Za-z0-9+/]{44})")


class KeyType(IntEnum):
    """The byte that precedes the key in a key line, and tells a log's key from a witness's."""

    LOG = 1
    WITNESS = 4

    def digest(self, name: str, public_bytes: bytes) -> bytes:
        """Return the hash of a key's name, type and public bytes. Its first four bytes are the key's id."""
        return sha256(name.encode() + b"\n" + self.to_bytes() + public_bytes).digest()


class KeyLine(NamedTuple):
    """The parts of `NAME+KEYID+BASE64`. `material` is the public bytes or, for a private key, the seed."""

    type: KeyType
    name: str
    key_id: bytes
    material: bytes

    @classmethod
    def parse(cls, text: str, wanted: KeyType, noun: str, *, also: KeyType | None = None) -> Self:
        """Parse a key line of the `wanted` type, or of the type `also`. The id is left for `check_id`.

        The text may contain a secret, so error messages quote none of it and call it by `noun`.
        """
        match = _LINE.fullmatch(text.strip())
        if match is None:
            raise InputError(f"that is not a {noun}: expected one line, NAME+KEYID+BASE64, of an Ed25519 key")
        if not is_name(match[1]):
            raise InputError(f"that is not a {noun}: its name must be {NAME_RULE}")
        typed = base64.b64decode(match[3])
        if typed[0] not in (wanted, also):
            raise InputError(f"that is not a {noun}: its type is {typed[0]}, where a log's is 1 and a witness's 4")
        return cls(KeyType(typed[0]), match[1], bytes.fromhex(match[2]), typed[1:])

    def check_id(self, public_bytes: bytes) -> None:
        """Check that the id matches the name and these public bytes, which catches a mistyped key."""
        if self.key_id != self.type.digest(self.name, public_bytes)[:4]:
            raise InputError("the key is mistyped: its id does not match its name and bytes")

    def format(self) -> str:
        return f"{self.name}+{self.key_id.hex()}+{base64.b64encode(self.type.to_bytes() + self.material).decode()}"

    def __repr__(self) -> str:
        """Leave out `material`, which may be a secret."""
        return f"<KeyLine {self.name}>"


def is_name(text: str) -> bool:
    """Return whether the text is allowed as a log's origin or a witness's name."""
    return 0 < len(text) <= 255 and text.isprintable() and " " not in text and "+" not in text
