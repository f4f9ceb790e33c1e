"""The body of C2SP's `add-checkpoint` call, which a log sends to a witness."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from tallystick.errors import InputError
from tallystick.evidence.notes import MAX_NOTE_BYTES, Note, encode_base64, parse_hash, parse_size

MAX_PROOF = 63
MAX_SUBMISSION_BYTES = MAX_NOTE_BYTES + (4 << 10)


class Submission(NamedTuple):
    """A checkpoint as a signed note, and the consistency proof to it from the tree of `old` entries."""

    old: int
    proof: Sequence[bytes]
    note: Note

    @classmethod
    def parse(cls, body: bytes) -> Self:
        """Parse a request's body, or raise InputError. Neither the signatures nor the proof are verified."""
        start, blank_line, note = body.decode(errors="surrogateescape").partition("\n\n")
        first, *proof = start.split("\n")
        if not (blank_line and first.startswith("old ")):
            raise InputError("expected the line `old SIZE`, the lines of a proof, a blank line and a checkpoint")
        if len(proof) > MAX_PROOF:
            raise InputError(f"the proof has more than {MAX_PROOF} lines")
        return cls(parse_size(first.removeprefix("old ")), list(map(parse_hash, proof)), Note.parse(note))

    def encode(self) -> bytes:
        return "\n".join([f"old {self.old}", *map(encode_base64, self.proof), "", str(self.note)]).encode()
