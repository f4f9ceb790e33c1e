"""A log's witnesses, and the latest cosignature of each."""

import re
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256

import msgspec

from tallystick.errors import InputError, NotFound, VerificationError, quoted
from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.documents import MAX_WITNESSES, Witnessed, to_hex
from tallystick.evidence.notes import Note, sign_note
from tallystick.evidence.statements import Checkpoint
from tallystick.log.head import open_for_signing
from tallystick.log.keyring import Keyring
from tallystick.log.own_events import own_event
from tallystick.log.records import Records
from tallystick.log.writer import extending
from tallystick.store.protocol import Snapshot, Store

_URL = re.compile(r"https?://(?:[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?(?:/[A-Za-z0-9_.~%+=:@/-]*)?")


class Cosigned(msgspec.Struct, frozen=True):
    origin: str
    size: int
    time: int
    note: str  # With the log's signature and the witness's.


class Witness(msgspec.Struct, frozen=True):
    key: str
    url: str
    cosigned: Cosigned | None = None

    def under(self, origin: str) -> "Witness":
        """What it cosigned before the log took a new origin no longer counts."""
        return self if self.cosigned is None or self.cosigned.origin == origin else Witness(self.key, self.url)


def current_note(view: Snapshot, keys: Keyring) -> Note:
    """The head as a signed note. Like `open_for_signing`, it must be the first use of the snapshot."""
    head, key, _ = open_for_signing(view, keys)
    return sign_note(head.checkpoint, key)


def list_witnesses(view: Snapshot, keys: Keyring) -> list[Witness]:
    try:
        stored = _records(keys).items(view)
    except VerificationError:
        if not keys.follow(view):
            raise
        stored = _records(keys).items(view)
    if stored:
        keys.follow(view)
    return sorted((witness.under(keys.signing.public.origin) for witness in stored.values()), key=lambda one: one.key)


def add_witness(store: Store, keys: Keyring, url: str, key: WitnessKey, *, by: str) -> None:
    """One that is there already gets the new address, and keeps its cosignature."""
    match = _URL.fullmatch(url)
    if match is None or len(url) > 2000 or not 0 < int(match[1] or 1) < 1 << 16:
        raise InputError(
            "a witness's URL is http:// or https://, a host and perhaps a path, with no password or query, "
            "such as https://witness.example.com"
        )
    with extending(store, keys) as writer:
        records, transaction = _records(keys), writer.transaction
        others = records.items(transaction)
        known = others.pop(_id(key), None)
        if len(others) >= MAX_WITNESSES:
            raise InputError(f"a log has at most {MAX_WITNESSES} witnesses")
        url = url.rstrip("/").removesuffix("/add-checkpoint")
        records.put(transaction, _id(key), Witness(str(key), url, known.cosigned if known else None))
        writer.add_event(own_event("witness.add", "c", by=by, target=str(key)))


def remove_witness(store: Store, keys: Keyring, key: WitnessKey, *, by: str) -> None:
    with extending(store, keys) as writer:
        with suppress(VerificationError):  # A record that was altered can still be removed.
            if _records(keys).get(writer.transaction, _id(key)) is None:
                raise NotFound(f"the log has no witness {quoted(key.label)}")
        _records(keys).delete(writer.transaction, _id(key))
        writer.add_event(own_event("witness.remove", "d", by=by, target=str(key)))


def keep_cosigned(store: Store, keys: Keyring, key: WitnessKey, cosigned: Cosigned) -> None:
    """Unless the witness was removed meanwhile, or another server has kept a later one."""
    with store.writing() as transaction:
        keys.follow(transaction)
        if witness := _records(keys).get(transaction, _id(key)):
            known = witness.under(cosigned.origin).cosigned
            if known is None or (known.size, known.time) < (cosigned.size, cosigned.time):
                _records(keys).put(transaction, _id(key), msgspec.structs.replace(witness, cosigned=cosigned))


def linked_cosignatures(view: Snapshot, keys: Keyring, checkpoint: Checkpoint) -> Iterator[tuple[int, Witnessed]]:
    """Each cosigned checkpoint's size, and what a file says of it. Damage leaves them out, and stops no export."""
    with suppress(VerificationError):
        for cosigned in filter(None, (witness.cosigned for witness in list_witnesses(view, keys))):
            # One that is larger than the log has no link, and shows the verifier a rollback.
            has_link = 0 < cosigned.size < checkpoint.size
            proof = merkle.prove_consistency(cosigned.size, checkpoint.size, view.node) if has_link else []
            yield cosigned.size, Witnessed(cosigned.note, to_hex(proof))


def _records(keys: Keyring) -> Records[Witness]:
    return Records(keys, "witness", Witness)


def _id(key: WitnessKey) -> str:
    return sha256(str(key).encode()).hexdigest()
