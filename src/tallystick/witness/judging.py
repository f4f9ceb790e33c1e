"""What a witness knows of one log, and its verdict on a submission. This module does no I/O."""

from enum import Enum
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence import merkle
from tallystick.evidence.documents import to_hex
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.notes import Note, TreeHead, extends
from tallystick.evidence.submissions import Submission

KEPT_OF_EACH_KIND = 16

# Only "fork" proves that the log misbehaved. Anybody who has seen the log's checkpoints can cause the other two:
# "unlinked" is a larger tree with a wrong consistency proof, and "smaller" is a smaller tree than the stored one.
Kind = Literal["fork", "unlinked", "smaller"]


class Conflict(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Two notes that the log signed: the one that the witness had stored (`held`), and one that it refused."""

    kind: Kind
    time: int
    held: str
    offered: str
    proof: list[str]


class Retired(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A former key of the log. It stays valid for trees of up to `size` entries."""

    key: str
    size: int  # The size of the stored checkpoint when the witness was given the next key.


class Watched(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """All that the witness stores about one log."""

    key: str
    retired: tuple[Retired, ...] = ()
    note: str | None = None  # The latest checkpoint, with the log's signature and the first cosignature made for it.
    time: int | None = None  # The time of that cosignature.
    conflicts: tuple[Conflict, ...] = ()

    @property
    def head(self) -> TreeHead:
        """The tree that the witness last cosigned, or the empty tree if it has cosigned none."""
        if self.note is None:
            return TreeHead(PublicKey.parse(self.key).origin, 0, merkle.EMPTY_ROOT.hex())
        return Note.parse(self.note).head()

    def rotated(self, key: PublicKey) -> "Watched":
        """Return this state with `key` trusted and the present key retired."""
        if any(old.key == str(key) for old in self.retired):
            raise InputError(f"that key of {quoted(key.origin)} was retired, and cannot be trusted again")
        return replace(self, key=str(key), retired=(*self.retired, Retired(self.key, self.head.size)))


class Verdict(Enum):
    """A decision on a submission. Its value is the HTTP status and the error's text."""

    ACCEPTED = 200, ""
    OLD_ABOVE_NEW = 400, "the old size is above the checkpoint's"
    UNTRUSTED = 403, "the checkpoint has no good signature by the key that this witness trusts for the log"
    OTHER_SIZE = 409, ""
    INCONSISTENT = 422, "the checkpoint is not shown to extend the one that this witness holds"


class Judgement(NamedTuple):
    """A verdict, with the note to cosign or the conflict to keep as evidence."""

    verdict: Verdict
    note: Note | None = None  # It carries only the log's signature, since a stranger can add any other.
    conflict: Conflict | None = None


def judge(watched: Watched, submission: Submission, time: int) -> Judgement:
    """Decide whether the submitted checkpoint is signed by the log and extends the stored one."""
    stored, offered = watched.head, submission.note.head()
    note = _signed_part(watched, submission.note, offered.size)
    if note is None:
        return Judgement(Verdict.UNTRUSTED)
    if submission.old > offered.size:
        verdict = Verdict.OLD_ABOVE_NEW
    elif submission.old != stored.size:
        verdict = Verdict.OTHER_SIZE
    elif extends(stored, offered, submission.proof):
        return Judgement(Verdict.ACCEPTED, note)
    else:
        verdict = Verdict.INCONSISTENT
    kind = _kind(stored, offered, submission)
    if kind is None or watched.note is None:
        return Judgement(verdict)
    proof = to_hex(submission.proof) if offered.size > stored.size else []
    return Judgement(verdict, note, Conflict(kind, time, watched.note, str(note), proof))


def with_conflict(watched: Watched, conflict: Conflict) -> Watched:
    """Return `watched` with the conflict added, or the very same object if the conflict is not worth keeping.

    A repeat is not kept. Each kind has its own quota, so that replayed checkpoints cannot push out a fork. When a quota
    is full, the earliest forks stay, and the latest conflicts of the other kinds.
    """
    similar = [one for one in watched.conflicts if one.kind == conflict.kind]
    if any(Note.parse(one.offered).head() == Note.parse(conflict.offered).head() for one in similar):
        return watched
    is_full = len(similar) >= KEPT_OF_EACH_KIND
    if is_full and conflict.kind == "fork":
        return watched
    kept = [one for one in watched.conflicts if not (is_full and one is similar[0])]
    return replace(watched, conflicts=(*kept, conflict))


def _signed_part(watched: Watched, note: Note, size: int) -> Note | None:
    """Return the note with only the log's signature, or None unless a key trusted for this size validly signed it."""
    keys = [watched.key, *(old.key for old in watched.retired if size <= old.size)]
    try:
        lines = [line for key in keys if (line := note.signature_by(PublicKey.parse(key)))]
    except VerificationError:
        return None
    return Note(note.text, (lines[0],)) if lines else None


def _kind(stored: TreeHead, offered: TreeHead, submission: Submission) -> Kind | None:
    """Return the kind of conflict that a refused checkpoint shows, or None if it shows none."""
    if stored.size == 0:
        return None
    if offered.size == stored.size:
        return None if offered.root == stored.root else "fork"
    if offered.size < stored.size:
        return "smaller"
    if submission.old != stored.size:
        return None
    return "fork" if _proof_leads_to(offered, submission) else "unlinked"


def _proof_leads_to(offered: TreeHead, submission: Submission) -> bool:
    """Return whether the consistency proof's hashes lead to the offered root, and so belong to the offered tree.

    If they do, they also fix the root of that tree's first `old` entries. The caller has found that this is not the
    stored root, so the log has forked.

    The proof begins with the hash of the last complete subtree of those entries, and the rest is an inclusion proof of
    that subtree. If `old` is a power of two, the first hash is left out, and nothing can be shown.
    """
    old, proof = submission.old, submission.proof
    level = (old & -old).bit_length() - 1
    if old == 1 << level or not proof:
        return False
    width = ((offered.size - 1) >> level) + 1
    try:
        merkle.verify_inclusion(proof[0], (old - 1) >> level, proof[1:], size=width, root=bytes.fromhex(offered.root))
    except VerificationError:
        return False
    return True
