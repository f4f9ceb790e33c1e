"""Matrix signed JSON: Ed25519 signatures that travel inside the object they cover."""

from tallystick.schemes.signed_json._key_cache import KeyCache
from tallystick.schemes.signed_json._keys import (
    KeyFormatError,
    SigningKey,
    VerifyKey,
    read_signing_keys,
    read_verify_keys,
)
from tallystick.schemes.signed_json._signatures import (
    BadSignature,
    MissingSignature,
    SignatureError,
    UnknownKey,
    Verified,
    sign,
    verify,
)

__all__ = [
    "BadSignature",
    "KeyCache",
    "KeyFormatError",
    "MissingSignature",
    "SignatureError",
    "SigningKey",
    "UnknownKey",
    "Verified",
    "VerifyKey",
    "read_signing_keys",
    "read_verify_keys",
    "sign",
    "verify",
]
