"""C2SP signed notes: the text form of a checkpoint, which witnesses cosign.

See "Signed notes and cosignatures" in docs/format.md. A malformed note raises InputError, and a wrong signature
VerificationError.
"""

import base64
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import msgspec
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence import merkle
from tallystick.evidence.handovers import KeyHistory
from tallystick.evidence.keys import PrivateKey, PublicKey
from tallystick.evidence.statements import Checkpoint

MAX_NOTE_BYTES = 128 << 10
MAX_SIGNATURES = 100
MAX_CHECKPOINT_BYTES = 4 << 10

_FORBIDDEN = re.compile("[\x00-\x09\x0b-\x1f\ud800-\udfff]")
_SIGNATURE_LINE = re.compile(r"— ([^\s+]+) (\S+)")
_SIZE = re.compile(r"0|[1-9][0-9]{0,18}")


class TreeHead(msgspec.Struct, frozen=True):
    """What a note says: the log had `size` entries with this `root` (hex). Unlike a `Checkpoint`, it has no time."""

    origin: str
    size: int
    root: str


Tree = Checkpoint | TreeHead


class Signature(NamedTuple):
    """One signature line of a note. `payload` is what follows the 4-byte key id."""

    name: str
    key_id: bytes
    payload: bytes

    def __str__(self) -> str:
        return f"— {self.name} {encode_base64(self.key_id + self.payload)}\n"


@dataclass(frozen=True)
class Note:
    """A signed note: its text, with the final newline, and its signature lines. Parsing verifies no signature."""

    text: str
    signatures: tuple[Signature, ...]

    @classmethod
    def parse(cls, note: str) -> Self:
        if len(note[: MAX_NOTE_BYTES + 1].encode(errors="replace")) > MAX_NOTE_BYTES:
            raise InputError(f"the note has more than {MAX_NOTE_BYTES:,} bytes")
        if _FORBIDDEN.search(note):
            raise InputError("the note holds a control character, or bytes that are not UTF-8")
        text, blank_line, signatures = note.rpartition("\n\n")
        return cls(text + "\n", parse_signatures(signatures if blank_line else ""))

    def __str__(self) -> str:
        return f"{self.text}\n{''.join(map(str, self.signatures))}"

    def head(self) -> TreeHead:
        """Parse the text as a checkpoint, without verifying it. Lines after the third are signed but ignored."""
        lines = self.text[:-1].split("\n")
        if len(lines) < 3 or not all(lines) or len(self.text.encode()) > MAX_CHECKPOINT_BYTES:
            raise InputError(f"the note is not an origin, a size and a root in up to {MAX_CHECKPOINT_BYTES:,} bytes")
        return TreeHead(lines[0], parse_size(lines[1]), parse_hash(lines[2]).hex())

    def lines_of(self, name: str, key_id: bytes) -> list[Signature]:
        """Return the signature lines that name this key, without verifying them."""
        return [line for line in self.signatures if (line.name, line.key_id) == (name, key_id)]

    def signature_by(self, key: PublicKey) -> Signature | None:
        """Return the log's verified signature on the note, or None if no signature line names this key.

        Every line that names the key must verify, or VerificationError is raised. The first such line is returned.
        """
        lines = self.lines_of(key.origin, key.key_id)
        if not all(is_signature(line.payload, self.text, key.public_bytes) for line in lines):
            raise VerificationError("the log's signature does not match its text")
        return lines[0] if lines else None


def sign_note(tree: Tree, key: PrivateKey) -> Note:
    text = f"{tree.origin}\n{tree.size}\n{encode_base64(bytes.fromhex(tree.root))}\n"
    signature = SigningKey(key.signing_key.seed).sign(text.encode()).signature
    return Note(text, (Signature(key.public.origin, key.public.key_id, signature),))


def open_note(note: Note, history: KeyHistory, name: str) -> TreeHead:
    """Check that the note is signed by the key that the log had at the note's size, and return its checkpoint.

    `name` is what messages call the note.
    """
    head = note.head()
    key = history.key_for(head.size)
    if head.origin != key.origin:
        raise VerificationError(f"{name} is of the log {quoted(head.origin)}, the key of {quoted(key.origin)}")
    try:
        if note.signature_by(key):
            return head
        retired = history.keys[: history.keys.index(key)]
        ends = [
            handover.size for handover, old in zip(history.handovers, retired, strict=False) if note.signature_by(old)
        ]
    except VerificationError as error:
        raise VerificationError(f"{name} was altered: {error}") from None
    if ends:
        raise VerificationError(f"{name} is signed by a key that was retired at {ends[-1]} entries")
    raise VerificationError(
        f"{name} covers {head.size} entries, and is not signed by the key that this log has at that size"
    )


def extends(earlier: Tree, later: Tree, proof: Sequence[bytes]) -> bool:
    """Return whether the consistency proof shows `earlier` to be the start of `later`.

    If `earlier` is the empty tree or has the same size, the proof must be empty.
    """
    old_root, root = bytes.fromhex(earlier.root), bytes.fromhex(later.root)
    if earlier.size == 0:
        return not proof and old_root == merkle.EMPTY_ROOT and (later.size > 0 or root == old_root)
    try:
        merkle.verify_consistency(proof, old_size=earlier.size, old_root=old_root, size=later.size, root=root)
    except VerificationError:
        return False
    return True


def is_signature(signature: bytes, message: str, public_bytes: bytes) -> bool:
    """Return whether this is a valid Ed25519 signature of the message by that key."""
    try:
        VerifyKey(public_bytes).verify(message.encode(), signature)
    except (BadSignatureError, ValueError):
        return False
    return True


def parse_signatures(text: str) -> tuple[Signature, ...]:
    """Parse a note's signature lines. There must be at least one, and each must end in a newline."""
    if not text.endswith("\n"):
        raise InputError("the note does not end in a blank line and whole lines of signatures")
    lines = text[:-1].split("\n")
    if len(lines) > MAX_SIGNATURES:
        raise InputError(f"the note has more than {MAX_SIGNATURES} signatures")
    return tuple(map(_parse_signature, lines))


def parse_size(text: str) -> int:
    if not _SIZE.fullmatch(text) or int(text) >= 2**63:
        raise InputError(f"{quoted(text)} is not a size in plain decimal")
    return int(text)


def parse_hash(text: str) -> bytes:
    digest = decode_base64(text)
    if len(digest) != 32:
        raise InputError(f"{quoted(text)} is not a hash of 32 bytes")
    return digest


def encode_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def decode_base64(text: str) -> bytes:
    """Decode standard, padded base64. Text that does not encode back to itself is refused."""
    with suppress(ValueError):
        if encode_base64(data := base64.b64decode(text)) == text:
            return data
    raise InputError(f"{quoted(text)} is not standard, padded base64")


def _parse_signature(line: str) -> Signature:
    match = _SIGNATURE_LINE.fullmatch(line)
    if match is None or len(data := decode_base64(match[2])) < 5:
        raise InputError(f"{quoted(line)} is not a signature line: an em dash, a name and base64")
    return Signature(match[1], data[:4], data[4:])
