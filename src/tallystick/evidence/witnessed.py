"""Verification of the cosigned checkpoints that a file carries, against the witnesses that the caller trusts.

It follows "Cosigned checkpoints" in docs/format.md, and runs after the rest of the file has been verified.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.documents import Witnessed, from_hex
from tallystick.evidence.handovers import VerifiedCheckpoints
from tallystick.evidence.notes import Note, extends, open_note


@dataclass(frozen=True, kw_only=True)
class Coverage:
    """What one witness vouches for: its `key` cosigned the log's first `size` entries at `time` (Unix milliseconds)."""

    key: str
    size: int
    time: int
    entries: int  # How many of the verified entries are among those first `size`.


def verify_witnessed(
    carried: Sequence[Witnessed], keys: Sequence[WitnessKey], opened: VerifiedCheckpoints, indexes: Sequence[int]
) -> tuple[Coverage, ...] | None:
    """Check the cosignature of each witness in `keys`, and return what each covers, or None if `keys` is empty.

    `indexes` are those of the verified entries, in rising order. A wrong cosignature is tampering, and raises
    VerificationError. One that is absent, or too early to cover any of the entries, shows nothing either way and raises
    InputError, but only after every witness has been checked for tampering.
    """
    found = {key: _coverage(carried, key, opened, indexes) for key in keys}
    for key, coverage in found.items():
        key.check_independent(opened.history)
        if coverage is None or (indexes and not coverage.entries):
            raise InputError(
                f"the witness {quoted(key.label)} has cosigned none of these entries, as far as this shows; "
                "check its key, or ask again once the log has reached that witness"
            )
    return tuple(filter(None, found.values())) or None


def _coverage(
    carried: Sequence[Witnessed], key: WitnessKey, opened: VerifiedCheckpoints, indexes: Sequence[int]
) -> Coverage | None:
    """Verify the one note that this witness cosigned and return what it covers, or return None if there is none."""
    name, checkpoint = f"the checkpoint that {quoted(key.name)} cosigned", opened.checkpoint
    try:
        notes = [(Note.parse(one.note), from_hex(one.proof)) for one in carried]
        own = [(note, proof, cosignature) for note, proof in notes if (cosignature := key.cosignature_on(note))]
        if not own:
            return None
        note, proof, cosignature = own[0]
        head = open_note(note, opened.history, name)
    except InputError as error:
        raise VerificationError(f"a cosigned checkpoint is malformed: {error}") from None
    if len(own) > 1:
        raise VerificationError(f"the file has more than one checkpoint that {quoted(key.name)} cosigned")
    if head.size > checkpoint.size:
        raise VerificationError(
            f"it is missing: {name} covers {head.size} entries, so the log was rolled back", checkpoint.size
        )
    if not extends(head, checkpoint, proof):
        raise VerificationError(
            f"the first {head.size} entries are not shown to be those of {name}: "
            "history was rewritten, or the link between the two was altered"
        )
    return Coverage(key=str(key), size=head.size, time=cosignature.time, entries=bisect_left(indexes, head.size))
