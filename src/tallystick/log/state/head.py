"""The stored head, and the checks that it passes before anything is signed over it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tallystick.errors import WAYS_ON, RolledBack, VerificationError
from tallystick.evidence import merkle
from tallystick.evidence.handovers import KeyHistory, VerifiedCheckpoints
from tallystick.evidence.keys import PrivateKey
from tallystick.evidence.statements import Checkpoint
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.rollback_guard import UNKNOWN, Remembered
from tallystick.schemes import canonical_json
from tallystick.store.protocol import Snapshot


class Head(NamedTuple):
    checkpoint: Checkpoint
    signed: dict[str, Any]
    history: KeyHistory


class Signable(NamedTuple):
    head: Head
    key: PrivateKey
    remembered: Remembered | None


def read_signed_head(view: Snapshot) -> Any:
    """The stored checkpoint, with its signature not yet checked."""
    try:
        return canonical_json.decode(view.head()[0])
    except canonical_json.CanonicalJSONError as error:
        raise VerificationError(f"the stored checkpoint is malformed: {error}") from None


def open_head(view: Snapshot, keys: Keyring) -> Head:
    signed = read_signed_head(view)
    opened = keys.open_head(signed)
    return Head(opened.checkpoint, signed, opened.history)


def open_for_signing(view: Snapshot, keys: Keyring, *, recovering: bool = False) -> Signable:
    """Must be the first use of a snapshot, which would otherwise be older than the memory that it is held to."""
    remembered = None if recovering else keys.memory.recall()
    with suspecting_a_backup(view, remembered):
        head = open_head(view, keys)
    check_remembered(view, head.checkpoint, remembered)
    return Signable(head, keys.signer(VerifiedCheckpoints(head.checkpoint, None, head.history)), remembered)


@contextmanager
def suspecting_a_backup(view: Snapshot, remembered: Remembered | None) -> Iterator[None]:
    """A database from before a rotation is signed by a key that is gone, and so looks forged."""
    try:
        yield
    except VerificationError as error:
        if remembered is None or view.end() >= remembered.size:
            raise
        raise VerificationError(f"{error}. It may be a backup from before the key was rotated. {WAYS_ON}") from None


def check_size(view: Snapshot, remembered: Remembered | None) -> None:
    """The quick half of `check_remembered`."""
    if remembered and (size := view.end()) < remembered.size:
        raise _behind(size, remembered)


def check_remembered(view: Snapshot, checkpoint: Checkpoint, remembered: Remembered | None) -> None:
    if remembered is None or remembered.size == 0 or remembered[:2] == (checkpoint.size, checkpoint.root):
        return
    if checkpoint.size < remembered.size:
        raise _behind(checkpoint.size, remembered)
    proof = merkle.prove_consistency(remembered.size, checkpoint.size, view.node)
    roots = {"old_root": bytes.fromhex(remembered.root), "root": bytes.fromhex(checkpoint.root)}
    try:
        merkle.verify_consistency(proof, old_size=remembered.size, size=checkpoint.size, **roots)
    except VerificationError:
        finding = f"the database's first {remembered.size} entries are not those that the log remembers signing"
        raise RolledBack(finding, 0) from None


def _behind(size: int, remembered: Remembered) -> RolledBack:
    if remembered == UNKNOWN:
        return RolledBack(
            f"the database has the {size} entries of a backup, and the log may have had more (if you know that it had "
            "none, add --nothing-is-missing to `tallystick restore`)",
            size,
        )
    return RolledBack(f"the database has {size} entries, but the log remembers signing {remembered.size}", size)
