"""Key rotation: which of a log's keys may sign which tree, for somebody who trusts any one of them.

A handover is a statement, signed by both the old and the new key, that the new key signs all trees above some size. A
checkpoint carries the log's handovers in its `unsigned` member. To "open" a checkpoint is to verify it and return its
contents. "Key entry" in docs/format.md gives the steps.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.entries import Entry
from tallystick.evidence.keys import PrivateKey, PublicKey
from tallystick.evidence.statements import Checkpoint, Handover, open_statement, sign_statement
from tallystick.schemes import canonical_json, signed_json

MAX_HANDOVERS = 1000


@dataclass(frozen=True)
class KeyHistory:
    """A log's keys, oldest first, and the handovers between them.

    `handovers[i]` retires `keys[i]`, which may sign trees up to that handover's size and none larger.
    """

    keys: tuple[PublicKey, ...]
    handovers: tuple[Handover, ...] = ()
    texts: tuple[str, ...] = ()  # Each signed handover, as canonical JSON.

    def key_for(self, size: int) -> PublicKey:
        """Return the key that must sign a tree of this size ("Key entry", step 4)."""
        return self.keys[bisect_left(self.handovers, size, key=lambda handover: handover.size)]

    def attach(self, signed: dict[str, Any]) -> dict[str, Any]:
        """Return the signed checkpoint with the handovers attached, so that any of the log's keys can open it."""
        if not self.texts:
            return signed
        return signed | {"unsigned": {"handovers": list(map(canonical_json.decode, self.texts))}}

    def handed_over(self, old: PrivateKey, new: PrivateKey, size: int, root: str) -> "KeyHistory":
        """Return this history with one more handover, from `old` to `new` at the tree of this size and root.

        Both keys sign the handover, so that each vouches for the other.
        """
        if len(self.handovers) >= MAX_HANDOVERS:
            raise InputError(f"a log's key can be rotated at most {MAX_HANDOVERS:,} times")
        handover = Handover("tallystick/handover/1", old.public.origin, size, root, str(old.public), str(new.public))
        signed = signed_json.sign(sign_statement(handover, old), entity=new.public.origin, key=new.signing_key)
        text = canonical_json.encode(signed).decode()
        return KeyHistory((*self.keys, new.public), (*self.handovers, handover), (*self.texts, text))

    def verify_key_entry(self, entry: Entry, root_before: bytes) -> bool:
        """Check that an entry of kind `key` records the handover at its index, and return True.

        `root_before` is the root of the entries before it. An entry whose key is of another origin dates from before
        the log was renamed: it is no handover of this history, and the result is False.
        """
        texts, index = entry.texts(), entry.leaf.index
        if "key" in texts and texts["key"].partition("+")[0] != self.keys[0].origin:
            return False
        for handover, text in zip(self.handovers, self.texts, strict=True):
            if handover.size == index:
                if (texts.get("key"), texts.get("handover"), root_before.hex()) != (handover.new, text, handover.root):
                    raise VerificationError("it is not the handover that the checkpoint carries", index)
                return True
        raise VerificationError("it retires a key, but the checkpoint passes over that handover", index)


class VerifiedCheckpoints(NamedTuple):
    """A checkpoint and any earlier one, with their signatures verified, and the key history that was used for both.

    It is not yet checked that the checkpoint extends the earlier one.
    """

    checkpoint: Checkpoint
    earlier: Checkpoint | None
    history: KeyHistory


def open_checkpoints(
    signed: object,
    earlier: Mapping[str, Any] | None = None,
    *,
    key: PublicKey,
    name: str = "the checkpoint",
    known: KeyHistory | None = None,
) -> VerifiedCheckpoints:
    """Verify the signatures of a checkpoint and, if given, of an earlier one ("Key entry", steps 1 to 4).

    `key` is the trusted key, and `name` is what messages call the checkpoint. There are up to three lists of handovers:
    the one that each checkpoint carries, and `known`, which the caller already has. They must agree as far as each
    goes, and the longest applies to both checkpoints. If `key` is not in that list, `key` itself must have signed both.
    """
    history = KeyHistory((key,))
    for other in (known, _carried(signed), _carried(earlier)):
        if other and other.handovers:
            shorter, history = sorted((history, other), key=lambda one: len(one.handovers))
            if history.handovers[: len(shorter.handovers)] != shorter.handovers:
                raise VerificationError("the log's key was handed over in two different ways: one of them is forged")
    if key not in history.keys:
        history = KeyHistory((key,))
    then = None if earlier is None else _open(dict(earlier), history, "the earlier checkpoint")
    return VerifiedCheckpoints(_open(signed, history, name), then, history)


def is_signed_by(signed: Any, key: PublicKey) -> bool:
    """Return whether the statement claims a signature by this key. The signature is not verified."""
    try:
        return key.verify_key.key_id in signed["signatures"][key.origin]
    except (KeyError, TypeError):
        return False


def _open(signed: Any, history: KeyHistory, name: str) -> Checkpoint:
    """Verify a checkpoint with the key that is due at its size. If a retired key signed instead, the error says so."""
    size = signed.get("size") if isinstance(signed, dict) else None
    key = history.key_for(size) if isinstance(size, int) else history.keys[-1]
    if not is_signed_by(signed, key):
        for handover, retired in zip(history.handovers, history.keys[: history.keys.index(key)], strict=False):
            if is_signed_by(signed, retired):
                raise VerificationError(f"{name} is signed by a key that was retired at {handover.size} entries")
    return open_statement(signed, Checkpoint, key=key, name=name)


def _carried(signed: Any) -> KeyHistory | None:
    """Return the key history that a checkpoint carries, or None if it has no handovers ("Key entry", step 1)."""
    unsigned = signed.get("unsigned") if isinstance(signed, Mapping) else None
    handovers = unsigned.get("handovers", []) if isinstance(unsigned, Mapping) else []
    if not isinstance(handovers, list) or len(handovers) > MAX_HANDOVERS:
        raise VerificationError(f"a checkpoint's handovers are not a list of up to {MAX_HANDOVERS:,}")
    if not handovers:
        return None
    history = chain_of(tuple(canonical_json.encode(one).decode() for one in handovers))
    # Without this check, whoever has a retired key could sign a false tree of a size that the key once covered, attach
    # the real handovers, and have the tree accepted by somebody who trusts only a later key.
    if isinstance(size := signed.get("size"), int) and size <= history.handovers[-1].size:
        raise VerificationError("the checkpoint carries a handover that is later than itself")
    return history


@lru_cache(maxsize=64)
def chain_of(texts: tuple[str, ...]) -> KeyHistory:
    """Check that both keys signed each handover and that each follows from the one before, and return the history.

    Anybody can make such a chain from keys of their own. It is the log's only if a trusted key is in it.
    """
    keys: list[PublicKey] = []
    handovers: list[Handover] = []
    for number, text in enumerate(texts, 1):
        signed, name = canonical_json.decode(text), f"the key's handover {number}"
        try:
            claimed = msgspec.convert(signed, Handover)
            old, new = PublicKey.parse(claimed.old), PublicKey.parse(claimed.new)
        except (msgspec.ValidationError, InputError) as error:
            raise VerificationError(f"{name} is malformed: {quoted(str(error))}") from None
        for signer in (old, new):
            open_statement(signed, Handover, key=signer, name=name)
        keys = keys or [old]
        if old != keys[-1] or new in keys or (handovers and claimed.size <= handovers[-1].size):
            raise VerificationError(f"{name} does not follow from those before it")
        keys.append(new)
        handovers.append(claimed)
    return KeyHistory(tuple(keys), tuple(handovers), texts)
