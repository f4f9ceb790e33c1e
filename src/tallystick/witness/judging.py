"""What a witness knows of one log, and its verdict on a submission. Nothing here reads or writes."""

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

# Only a fork is proof. Whoever has seen the log's checkpoints can bring about the other two.
Kind = Literal["fork", "unlinked", "smaller"]


class Conflict(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Two notes that the log signed: the one that the witness held, and one that it refused."""

    kind: Kind
    time: int
    held: str
    offered: str
    proof: list[str]


class Retired(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    key: str
    size: int  # What the witness held when it was given the next key.


class Watched(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    key: str
    retired: tuple[Retired, ...] = ()
    note: str | None = None  # The latest checkpoint, with the log's signature and the witness's first.
    time: int | None = None
    conflicts: tuple[Conflict, ...] = ()

    @property
    def head(self) -> TreeHead:
        if self.note is None:
            return TreeHead(PublicKey.parse(self.key).origin, 0, merkle.EMPTY_ROOT.hex())
        return Note.parse(self.note).head()

    def rotated(self, key: PublicKey) -> "Watched":
        if any(old.key == str(key) for old in self.retired):
            raise InputError(f"that key of {quoted(key.origin)} was retired, and cannot be trusted again")
        return replace(self, key=str(key), retired=(*self.retired, Retired(self.key, self.head.size)))


class Verdict(Enum):
    ACCEPTED = 200, ""
    OLD_ABOVE_NEW = 400, "the old size is above the checkpoint's"
    UNTRUSTED = 403, "the checkpoint has no good signature by the key that this witness trusts for the log"
    OTHER_SIZE = 409, ""
    INCONSISTENT = 422, "the checkpoint is not shown to extend the one that this witness holds"


class Judgement(NamedTuple):
    verdict: Verdict
    note: Note | None = None  # With the log's signature alone, since a stranger can add any other.
    conflict: Conflict | None = None


def judge(watched: Watched, submission: Submission, time: int) -> Judgement:
    held, offered = watched.head, submission.note.head()
    note = _signed_part(watched, submission.note, offered.size)
    if note is None:
        return Judgement(Verdict.UNTRUSTED)
    if submission.old > offered.size:
        verdict = Verdict.OLD_ABOVE_NEW
    elif submission.old != held.size:
        verdict = Verdict.OTHER_SIZE
    elif extends(held, offered, submission.proof):
        return Judgement(Verdict.ACCEPTED, note)
    else:
        verdict = Verdict.INCONSISTENT
    kind = _kind(held, offered, submission)
    if kind is None or watched.note is None:
        return Judgement(verdict)
    proof = to_hex(submission.proof) if offered.size > held.size else []
    return Judgement(verdict, note, Conflict(kind, time, watched.note, str(note), proof))


def with_conflict(watched: Watched, conflict: Conflict) -> Watched:
    """Each kind has its own room, so no replay can push out a fork. Of forks the first stay, of the rest the last."""
    similar = [one for one in watched.conflicts if one.kind == conflict.kind]
    if any(Note.parse(one.offered).head() == Note.parse(conflict.offered).head() for one in similar):
        return watched
    is_full = len(similar) >= KEPT_OF_EACH_KIND
    if is_full and conflict.kind == "fork":
        return watched
    kept = [one for one in watched.conflicts if not (is_full and one is similar[0])]
    return replace(watched, conflicts=(*kept, conflict))


def _signed_part(watched: Watched, note: Note, size: int) -> Note | None:
    keys = [watched.key, *(old.key for old in watched.retired if size <= old.size)]
    try:
        lines = [line for key in keys if (line := note.signature_by(PublicKey.parse(key)))]
    except VerificationError:
        return None
    return Note(note.text, (lines[0],)) if lines else None


def _kind(held: TreeHead, offered: TreeHead, submission: Submission) -> Kind | None:
    if held.size == 0:
        return None
    if offered.size == held.size:
        return None if offered.root == held.root else "fork"
    if offered.size < held.size:
        return "smaller"
    if submission.old != held.size:
        return None
    return "fork" if _is_true_of(offered, submission) else "unlinked"


def _is_true_of(offered: TreeHead, submission: Submission) -> bool:
    """Whether the proof's hashes are the offered tree's own. Then they show what its first `old` entries hash to.

    They begin with the last complete subtree of those entries, unless that is all of them: then it is left out.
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
