"""Matrix signed JSON: Ed25519 signatures that are stored inside the object they cover.

    key = SigningKey.generate()
    signed = sign({"amount": 940}, entity="example.org", key=key)
    content = verify(signed, entity="example.org", keys={"example.org": [key.verify_key]}).content

Start reading at `_signatures`, which has `sign` and `verify`. `_keys` has the keys and their file format, `_key_cache`
caches the answers of a key lookup, and `_base64` is Matrix's unpadded base64.

Rules:

- Only the caller says which keys are trusted. This package fetches no key and takes none from a document.
- `sign` and `verify` never modify the document that they are given.
- A `SignatureError` means only that the check failed. A caller's mistake raises an `InputError`, and an error from a
  key lookup propagates unchanged.
- No error message repeats any part of a key, and the repr of a `SigningKey` omits its seed.
"""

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
