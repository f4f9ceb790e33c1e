"""A log's witnesses, and the latest cosignature of each.

The list of witnesses is in the settings, so that none can be removed unnoticed. Cosignatures cannot go there: a change
of settings adds an entry, whose checkpoint would need another cosignature. So each is a plain record, which is checked
against the log's keys and tree whenever it is read.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256

import msgspec
from msgspec.structs import replace

from tallystick.errors import InputError, NotFound, VerificationError, quoted
from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.documents import MAX_WITNESSES, Witnessed, to_hex
from tallystick.evidence.notes import Note, extends, open_note, sign_note
from tallystick.evidence.statements import Checkpoint
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import extending
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import Head, open_for_signing, open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.records import Records
from tallystick.log.state.settings import read_settings
from tallystick.store.protocol import Snapshot

_URL = re.compile(r"https?://(?:[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?(?:/[A-Za-z0-9_.~%+=:@/-]*)?")


class Cosigned(msgspec.Struct, frozen=True):
    """A checkpoint that a witness has cosigned: the tree's size, the time of the cosignature, and the note."""

    size: int
    time: int
    note: str  # The signed note, with both the log's signature and the witness's.


class Witness(msgspec.Struct, frozen=True):
    """A configured witness, with its latest valid cosignature if it has one."""

    key: str
    url: str
    cosigned: Cosigned | None = None


def current_note(view: Snapshot, keys: Keyring) -> Note:
    """Return the head as a signed note. As with `open_for_signing`, call this before any other read of the snapshot."""
    head, key, _ = open_for_signing(view, keys)
    return sign_note(head.checkpoint, key)


def list_witnesses(view: Snapshot, keys: Keyring) -> list[Witness]:
    urls = read_settings(view, keys).witnesses
    if not urls:
        return []
    head = open_head(view, keys)
    return [Witness(key, url, _kept(view, keys, head, key)) for key, url in sorted(urls.items())]


def add_witness(handle: Handle, url: str, key: WitnessKey, *, by: str) -> None:
    """Add a witness. One that is already listed gets the new URL, and keeps its cosignature."""
    match = _URL.fullmatch(url)
    if match is None or len(url) > 2000 or not 0 < int(match[1] or 1) < 1 << 16:
        raise InputError(
            "a witness's URL is http:// or https://, a host and perhaps a path, with no password or query, "
            "such as https://witness.example.com"
        )
    with extending(handle) as writer:
        key.check_independent(open_head(writer.transaction, handle.keys).history)
        urls = writer.settings.witnesses | {str(key): url.rstrip("/").removesuffix("/add-checkpoint")}
        if len(urls) > MAX_WITNESSES:
            raise InputError(f"a log has at most {MAX_WITNESSES} witnesses")
        event = own_event("witness.add", "c", by=by, target=str(key))
        writer.change_settings(replace(writer.settings, witnesses=urls), event)


def remove_witness(handle: Handle, key: WitnessKey, *, by: str) -> None:
    with extending(handle) as writer:
        urls = dict(writer.settings.witnesses)
        if urls.pop(str(key), None) is None:
            raise NotFound(f"the log has no witness {quoted(key.label)}")
        _records(handle.keys).delete(writer.transaction, _id(str(key)))
        event = own_event("witness.remove", "d", by=by, target=str(key))
        writer.change_settings(replace(writer.settings, witnesses=urls), event)


def keep_cosigned(handle: Handle, key: WitnessKey, cosigned: Cosigned) -> None:
    """Store a witness's cosignature, unless it has become obsolete.

    While the witness was answering, it may have been removed, a restore may have lost the tree, or another server may
    have stored a later cosignature.
    """
    with handle.store.writing() as transaction:
        head = open_head(transaction, handle.keys)
        if str(key) in read_settings(transaction, handle.keys).witnesses and _fits(transaction, head, cosigned):
            known = _kept(transaction, handle.keys, head, str(key))
            if known is None or (known.size, known.time) < (cosigned.size, cosigned.time):
                _records(handle.keys).put(transaction, _id(str(key)), cosigned)


def linked_cosignatures(view: Snapshot, keys: Keyring, checkpoint: Checkpoint) -> Iterator[tuple[int, Witnessed]]:
    """Yield the size of each cosigned tree, and its note with the consistency proof up to `checkpoint`.

    If the stored data is damaged, the cosignatures are left out, so that an export can still be made.
    """
    with suppress(VerificationError):
        for cosigned in filter(None, (witness.cosigned for witness in list_witnesses(view, keys))):
            yield cosigned.size, Witnessed(cosigned.note, to_hex(_consistency_proof(view, cosigned, checkpoint)))


def _kept(view: Snapshot, keys: Keyring, head: Head, key: str) -> Cosigned | None:
    """Return the stored cosignature, or None. An invalid one counts as none, so the witness is asked again."""
    try:
        cosigned = _records(keys).get(view, _id(key))
    except VerificationError:
        return None
    return cosigned if cosigned and _fits(view, head, cosigned) else None


def _fits(view: Snapshot, head: Head, cosigned: Cosigned) -> bool:
    """Return whether the log signed the cosigned tree and the head extends it.

    That is false for a tree of a former origin, and for one that a restore lost.
    """
    try:
        tree = open_note(Note.parse(cosigned.note), head.history, "the cosigned checkpoint")
        return extends(tree, head.checkpoint, _consistency_proof(view, cosigned, head.checkpoint))
    except VerificationError:
        return False


def _consistency_proof(view: Snapshot, cosigned: Cosigned, checkpoint: Checkpoint) -> list[bytes]:
    needs_one = 0 < cosigned.size < checkpoint.size
    return merkle.prove_consistency(cosigned.size, checkpoint.size, view.node) if needs_one else []


def _records(keys: Keyring) -> Records[Cosigned]:
    return Records(keys, "cosigned", Cosigned)


def _id(key: str) -> str:
    return sha256(key.encode()).hexdigest()
