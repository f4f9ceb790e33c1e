"""The statements that a log signs, as Matrix signed JSON. Each has a `type`, so that none can pass for another."""

from typing import Any, Literal, TypeVar

import msgspec

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.entries import Count, Hex32, Millis
from tallystick.evidence.keys import PrivateKey, PublicKey
from tallystick.schemes import signed_json


class Checkpoint(msgspec.Struct, frozen=True):
    """The log's statement that it had `size` entries, with this Merkle `root` (hex), at `time` (Unix milliseconds)."""

    type: Literal["tallystick/checkpoint/1"]
    origin: str
    size: Count
    root: Hex32
    time: Millis


class GroupStatement(msgspec.Struct, frozen=True):
    """The log's statement that, in the tree of this size and root, `group` is this `tenant` and has `count` entries."""

    type: Literal["tallystick/group/1"]
    origin: str
    size: Count
    root: Hex32
    group: str
    tenant: Count
    count: Count


class Handover(msgspec.Struct, frozen=True):
    """The statement that key `old` signs trees up to the one of this size and root, and key `new` signs larger ones."""

    type: Literal["tallystick/handover/1"]
    origin: str
    size: Count
    root: Hex32
    old: str
    new: str


Statement = TypeVar("Statement", Checkpoint, GroupStatement, Handover)


def sign_statement(statement: Checkpoint | GroupStatement | Handover, key: PrivateKey) -> dict[str, Any]:
    return signed_json.sign(msgspec.structs.asdict(statement), entity=key.public.origin, key=key.signing_key)


def open_statement(signed: object, model: type[Statement], *, key: PublicKey, name: str) -> Statement:
    """Check that `signed` is a `model` statement of the key's origin and is signed by the key, and return it.

    `name` is what messages call the statement.
    """
    if not isinstance(signed, dict):
        raise VerificationError(f"{name} is missing")
    if signed.get("origin") != key.origin:
        raise VerificationError(f"{name} is of the log {quoted(signed.get('origin'))}, the key of {quoted(key.origin)}")
    try:
        signed_json.verify(signed, entity=key.origin, keys={key.origin: [key.verify_key]})
        return msgspec.convert(signed, model)
    except signed_json.SignatureError as error:
        raise VerificationError(f"{name} was altered, or signed with another key: {error}") from None
    except (msgspec.ValidationError, ValueError) as error:
        raise VerificationError(f"{name} is malformed: {error}") from None
