"""Matrix signed JSON: Ed25519 signatures that travel inside the object they cover."""

import base64
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import nacl.exceptions
import nacl.signing

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.schemes import canonical_json

__all__ = ["SignatureError", "SigningKey", "VerifyKey", "sign", "verify"]

_SIGNATURE = re.compile(r"([A-Za-z0-9+/]{86})(?:==)?")


class SignatureError(VerificationError):
    """The object does not carry a good signature from the entity."""


@dataclass(frozen=True)
class VerifyKey:
    """An Ed25519 public key, and the version under which its signatures are filed."""

    version: str
    public_bytes: bytes

    def __post_init__(self) -> None:
        _check_key(self.version, self.public_bytes)

    @property
    def key_id(self) -> str:
        return f"ed25519:{self.version}"


@dataclass(frozen=True, eq=False)
class SigningKey:
    """An Ed25519 private key, as its 32-byte seed."""

    version: str
    seed: bytes = field(repr=False)

    def __post_init__(self) -> None:
        _check_key(self.version, self.seed)

    @classmethod
    def generate(cls, version: str) -> Self:
        return cls(version, bytes(nacl.signing.SigningKey.generate()))

    @cached_property
    def verify_key(self) -> VerifyKey:
        return VerifyKey(self.version, bytes(self._signer.verify_key))

    @cached_property
    def _signer(self) -> nacl.signing.SigningKey:
        return nacl.signing.SigningKey(self.seed)


def sign(document: Mapping[str, Any], *, entity: str, key: SigningKey) -> dict[str, Any]:
    """Return a copy of `document` with the entity's signature added to those it already has."""
    signatures = document.get("signatures", {})
    if not isinstance(signatures, dict) or not isinstance(signatures.get(entity, {}), dict):
        raise InputError("'signatures' must be an object of objects")
    signature = base64.b64encode(key._signer.sign(_signed_bytes(document)).signature).decode().rstrip("=")
    own = {**signatures.get(entity, {}), key.verify_key.key_id: signature}
    return {**document, "signatures": {**signatures, entity: own}}


def verify(document: Mapping[str, Any], *, entity: str, key: VerifyKey) -> None:
    """Raise SignatureError unless the entity signed `document` with `key`."""
    signatures = document.get("signatures")
    own = signatures.get(entity) if isinstance(signatures, dict) else None
    if not isinstance(own, dict):
        raise SignatureError(f"there is no signature from {quoted(entity)}")
    if key.key_id not in own:
        raise SignatureError(f"there is no signature by the key {key.key_id}")
    match = _SIGNATURE.fullmatch(own[key.key_id]) if isinstance(own[key.key_id], str) else None
    if match is None:
        raise SignatureError(f"the signature by {key.key_id} is not 64 bytes of base64")
    try:
        nacl.signing.VerifyKey(key.public_bytes).verify(_signed_bytes(document), base64.b64decode(match[1] + "=="))
    except nacl.exceptions.BadSignatureError:
        raise SignatureError(f"the signature by {key.key_id} does not match the content") from None


def _signed_bytes(document: Mapping[str, Any]) -> bytes:
    return canonical_json.encode({name: v for name, v in document.items() if name not in ("signatures", "unsigned")})


def _check_key(version: str, material: bytes) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_]+", version):
        raise InputError("a key version consists of letters, digits and _")
    if len(material) != 32:
        raise InputError(f"an Ed25519 key has 32 bytes, not {len(material)}")
