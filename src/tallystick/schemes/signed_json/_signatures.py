"""Signing a JSON object, and verifying it in the specification's five steps."""

from collections.abc import Collection, Mapping
from typing import Any, Literal

import msgspec

from tallystick.errors import InputError, VerificationError, quoted, require_text
from tallystick.schemes import canonical_json
from tallystick.schemes.signed_json import _base64
from tallystick.schemes.signed_json._keys import ID_PREFIX, KEY_ID, SIGNATURE_SIZE, KeyLookup, SigningKey, VerifyKey

# Each signature can cost a call to a key server, and whoever relays an object can add more.
_MAX_SIGNATURES = 64
# `dict` comes first because `isinstance` takes several times as long for the abstract `Mapping`.
_OBJECT = (dict, Mapping)

_Unsigned = Literal["unsigned", "meta"]
_Trust = Mapping[str, Collection[VerifyKey]] | KeyLookup


class SignatureError(VerificationError):
    """The base of `verify`'s failures: the document has no valid signature from the entity."""


class MissingSignature(SignatureError):
    """The document has no signature from the entity, or none under a key id of the form `ed25519:VERSION`."""


class UnknownKey(SignatureError):
    """None of the entity's signatures is by a key that the caller trusts."""


class BadSignature(SignatureError):
    """A signature by a trusted key is malformed, or does not match the content."""


class Verified(msgspec.Struct, frozen=True):
    """The result of a successful `verify`.

    `content` is a shallow copy of the document without `signatures` and the unsigned member. Use it in place of the
    document, since it contains only what was signed. `key_ids` are the ids of the trusted keys that signed it.
    """

    content: dict[str, Any]
    key_ids: tuple[str, ...]


def sign(
    document: Mapping[str, Any], *, entity: str, key: SigningKey, unsigned: _Unsigned = "unsigned"
) -> dict[str, Any]:
    """Return a shallow copy of `document` with a signature added at `["signatures"][entity][KEY_ID]`.

    `entity` names the signer, such as a server. Existing signatures are kept, except one under the same entity and key
    id, so call this function again for each further key or entity.

    The signature covers the canonical JSON of every top-level member except `signatures` and the one that `unsigned`
    names. That is "unsigned" in today's specification, and "meta" in the early one. The entity's name and the key id
    are not signed.

    Raise `CanonicalJSONError` if the signed members have no canonical form, and `InputError` for any other bad
    argument.
    """
    require_text("the entity", entity)
    if not isinstance(key, SigningKey):
        raise InputError(f"the key must be a SigningKey, not {type(key).__name__}")
    message = canonical_json.encode(_signed_part(document, unsigned))
    signatures = document.get("signatures", {})
    if not isinstance(signatures, _OBJECT) or not isinstance(own := signatures.get(entity, {}), _OBJECT):
        raise InputError("'signatures' must be an object of objects")
    own = {**own, key.verify_key.key_id: _base64.encode(key._sign(message))}
    return {**document, "signatures": {**signatures, entity: own}}


def verify(document: Mapping[str, Any], *, entity: str, keys: _Trust, unsigned: _Unsigned = "unsigned") -> Verified:
    """Check that `entity` signed `document`, and return the signed content and the ids of the keys that signed it.

    `keys` gives the trusted keys. It is either a mapping from each entity to a collection of `VerifyKey`, or a
    function, such as a `KeyCache`, from an entity and a key id to a `VerifyKey` or None. An error from that function
    propagates unchanged. The key id comes from the document and may hold `/` or `..`, so the function must escape it
    before it puts it in a URL or a path. `unsigned` must be the same as for `sign`.

    At least one of the entity's signatures must be by a trusted key, and every signature by a trusted key must be
    valid. All other signatures are ignored, so call this function once for each entity that must have signed.

    A failed check raises `MissingSignature`, `UnknownKey` or `BadSignature`, which are all kinds of `SignatureError`.
    Raise `InputError` if the check cannot be made: an argument is malformed, the signed members have no canonical form,
    or the entity has more than 64 signatures.
    """
    require_text("the entity", entity)
    content = _signed_part(document, unsigned)

    # 1. The entity has signed.
    signatures = document.get("signatures")
    own = signatures.get(entity) if isinstance(signatures, _OBJECT) else None
    if not isinstance(own, _OBJECT):
        raise MissingSignature(f"there is no signature from {quoted(entity)}")
    if len(own) > _MAX_SIGNATURES:
        raise InputError(f"{quoted(entity)} has more than {_MAX_SIGNATURES} signatures")

    # 2. It used an algorithm that we know.
    key_ids = [key_id for key_id in own if isinstance(key_id, str) and key_id.startswith(ID_PREFIX)]
    if not key_ids:
        raise MissingSignature(f"there is no signature from {quoted(entity)} under an id like ed25519:VERSION")

    # 3. It used a key that the caller trusts.
    message = canonical_json.encode(content)
    trusted = _listed(keys, entity, key_ids) if isinstance(keys, _OBJECT) else _looked_up(keys, entity, key_ids)
    if not trusted:
        used = quoted(", ".join(key_ids))
        raise UnknownKey(f"there is no signature by a trusted key: {quoted(entity)} signed with {used}")

    # 4 and 5. Each signature by a trusted key is valid base64, and matches the content.
    for key_id, key in trusted.items():
        signature = _base64.decode(own[key_id], SIGNATURE_SIZE)
        if signature is None:
            raise BadSignature(f"the signature by {key_id} is not {SIGNATURE_SIZE} bytes of base64")
        if not key._accepts(message, signature):
            raise BadSignature(f"the signature by {key_id} does not match the content")
    return Verified(content, tuple(trusted))


def _signed_part(document: Mapping[str, Any], unsigned: str) -> dict[str, Any]:
    """Return a shallow copy of the document without the two members that signatures do not cover."""
    if not isinstance(document, _OBJECT):
        raise InputError(f"only a JSON object can carry signatures, not {type(document).__name__}")
    if unsigned not in ("unsigned", "meta"):
        raise InputError(f"the unsigned member is 'unsigned' or 'meta', not {quoted(unsigned)}")
    content = dict(document)
    content.pop("signatures", None)
    content.pop(unsigned, None)
    return content


def _listed(keys: Mapping[str, Collection[VerifyKey]], entity: str, key_ids: list[str]) -> dict[str, VerifyKey]:
    """Return the keys that a mapping lists for the entity and whose ids are among `key_ids`, by id."""
    listed = keys.get(entity, ())
    if not isinstance(listed, (list, Collection)):
        raise InputError(f"the keys of {quoted(entity)} must be a list, not {type(listed).__name__}")
    found: dict[str, VerifyKey] = {}
    for key in listed:
        if not isinstance(key, VerifyKey):
            raise InputError(f"each key of {quoted(entity)} must be a VerifyKey, not {type(key).__name__}")
        key_id = key.key_id
        if key_id in key_ids and found.setdefault(key_id, key).public_bytes != key.public_bytes:
            raise InputError(f"two different keys of {quoted(entity)} have the id {key_id}")
    return found


def _looked_up(lookup: KeyLookup, entity: str, key_ids: list[str]) -> dict[str, VerifyKey]:
    """Return the keys that a lookup function finds for `key_ids`, by id."""
    if not callable(lookup):
        raise InputError(f"keys must map entities to their keys, or be a function, not {type(lookup).__name__}")
    found: dict[str, VerifyKey] = {}
    # No key can have a malformed id, so the lookup is not asked for one.
    for key_id in filter(KEY_ID.fullmatch, key_ids):
        if (key := lookup(entity, key_id)) is not None:
            if not isinstance(key, VerifyKey) or key.key_id != key_id:
                raise InputError(f"asked for {key_id}, the lookup must return a VerifyKey with that id, or None")
            found[key_id] = key
    return found
