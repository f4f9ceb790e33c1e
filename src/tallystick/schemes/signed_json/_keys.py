"""Ed25519 keys, and their lines: Synapse's `ed25519 VERSION BASE64`, or Matrix's `ed25519:VERSION BASE64`.

Private and public lines look alike, so no error message here repeats any part of a line.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, TypeVar

from nacl.bindings import crypto_sign, crypto_sign_open, crypto_sign_seed_keypair
from nacl.exceptions import BadSignatureError

from tallystick.errors import InputError
from tallystick.schemes.signed_json import _base64

SIGNATURE_SIZE = 64
ID_PREFIX = "ed25519:"
# Matrix's versions include public keys in base64 and device ids, which clients choose freely. This pattern leaves out
# only what a key's line could not hold.
KEY_ID = re.compile(ID_PREFIX + r"(?!\s)[^\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]{1,512}(?<!\s)")
_KEY_SIZE = 32


class KeyFormatError(InputError):
    """A malformed key or key file. The message may give a line's number, but never its content."""


@dataclass(frozen=True)
class VerifyKey:
    """An Ed25519 public key.

    `version` tells an entity's keys apart. It has 1 to 512 characters, with no control code, no line break and no space
    at either end. `public_bytes` is the 32-byte key. The constructor raises `KeyFormatError` if either is malformed.
    """

    version: str
    public_bytes: bytes

    def __post_init__(self) -> None:
        _check_key(self.version, self.public_bytes)

    @cached_property
    def key_id(self) -> str:
        """The id under which this key's signatures appear in a document: `ed25519:VERSION`."""
        return ID_PREFIX + self.version

    def __str__(self) -> str:
        """Return the line `ed25519 VERSION BASE64`, which `read_verify_keys` reads."""
        return _line(self.version, self.public_bytes)

    def _accepts(self, message: bytes, signature: bytes) -> bool:
        try:
            crypto_sign_open(signature + message, self.public_bytes)
        except BadSignatureError:
            return False
        return True


@dataclass(frozen=True, eq=False)
class SigningKey:
    """An Ed25519 private key.

    `version` tells an entity's keys apart, as in `VerifyKey`. `seed` is the 32-byte secret, which the repr omits. The
    constructor raises `KeyFormatError` if either is malformed.

    Signing keys compare by identity. To find out whether two are the same key, compare their `verify_key`.
    """

    version: str
    seed: bytes = field(repr=False)

    def __post_init__(self) -> None:
        _check_key(self.version, self.seed)

    @classmethod
    def generate(cls, version: str | None = None) -> Self:
        """Return a new random key. Its version is random too unless given, so that its id is unlikely to be in use."""
        return cls(f"a_{os.urandom(4).hex()}" if version is None else version, os.urandom(_KEY_SIZE))

    @cached_property
    def verify_key(self) -> VerifyKey:
        """The public half of this key, with the same version."""
        return VerifyKey(self.version, self._pair[0])

    def secret_line(self) -> str:
        """Return the line `ed25519 VERSION BASE64` for a key file, without a newline. It contains the secret seed."""
        return _line(self.version, self.seed)

    @cached_property
    def _pair(self) -> tuple[bytes, bytes]:
        return crypto_sign_seed_keypair(self.seed)

    def _sign(self, message: bytes) -> bytes:
        return crypto_sign(message, self._pair[1])[:SIGNATURE_SIZE]


KeyLookup = Callable[[str, str], VerifyKey | None]
"""A function from an entity and a key id to the key that the caller trusts for them, or None."""

_Key = TypeVar("_Key", SigningKey, VerifyKey)


def read_signing_keys(text: str) -> list[SigningKey]:
    """Return the private keys in the text of a key file, such as Synapse's `signing.key`, in order.

    Each line is `ed25519 VERSION BASE64`, as `SigningKey.secret_line` writes it, or `ed25519:VERSION BASE64`. Blank
    lines and a byte-order mark are skipped. Raise `KeyFormatError` for a malformed line, a repeated version, or a text
    with no key.
    """
    return _read_keys(text, SigningKey)


def read_verify_keys(text: str) -> list[VerifyKey]:
    """Return the public keys in lines of `ed25519 VERSION BASE64`, as `str` of a `VerifyKey` writes them, in order.

    A line may also be a key id and a key as Matrix publishes them, `ed25519:VERSION BASE64`. Blank lines and a
    byte-order mark are skipped. Raise `KeyFormatError` for a malformed line, a repeated version, or a text with no key.
    A private key's line has the same form, so passing one by mistake is not detected.
    """
    return _read_keys(text, VerifyKey)


def _read_keys(text: str, kind: type[_Key]) -> list[_Key]:
    if not isinstance(text, str):
        raise KeyFormatError(f"keys are read from text, not {type(text).__name__}")
    keys: dict[str, _Key] = {}
    for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
        if line := line.strip():
            try:
                key = kind(*_parse_line(line))
            except KeyFormatError as error:
                raise KeyFormatError(f"line {number}: {error}") from None
            if key.version in keys:
                raise KeyFormatError(f"line {number}: an earlier key has the same version")
            keys[key.version] = key
    if not keys:
        raise KeyFormatError("there is no key: expected a line `ed25519 VERSION BASE64`")
    return list(keys.values())


def _parse_line(line: str) -> tuple[str, bytes]:
    words = line.split()
    if len(words) > 1 and ":" in words[0]:
        key_id, encoded = line.rsplit(maxsplit=1)
        words = [*key_id.split(":", 1), encoded]
    if len(words) != 3:
        raise KeyFormatError("expected three words, `ed25519 VERSION BASE64`, or two, `ed25519:VERSION BASE64`")
    algorithm, version, encoded = words
    if algorithm != "ed25519":
        raise KeyFormatError("the algorithm must be ed25519")
    material = _base64.decode(encoded, _KEY_SIZE)
    if material is None:
        raise KeyFormatError(f"the key is not {_KEY_SIZE} bytes in standard base64")
    return version, material


def _line(version: str, material: bytes) -> str:
    # Only Matrix's form can hold a version with a space in it.
    separator = " " if len(version.split()) == 1 else ":"
    return f"ed25519{separator}{version} {_base64.encode(material)}"


def _check_key(version: str, material: bytes) -> None:
    if not (isinstance(version, str) and KEY_ID.fullmatch(ID_PREFIX + version)):
        raise KeyFormatError("a key version has 1 to 512 characters, with no control code and no space at either end")
    if not isinstance(material, bytes):
        raise KeyFormatError(f"an Ed25519 key is bytes, not {type(material).__name__}")
    if len(material) != _KEY_SIZE:
        raise KeyFormatError(f"an Ed25519 key has {_KEY_SIZE} bytes, not {len(material)}")
