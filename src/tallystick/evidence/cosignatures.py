"""C2SP cosignatures, and the witnesses' keys that make them.

By cosigning a checkpoint, a witness states that it extends every checkpoint of that log that the witness cosigned
before.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

from nacl.signing import SigningKey

from tallystick.errors import InputError, VerificationError, quoted, require_text
from tallystick.evidence.handovers import KeyHistory
from tallystick.evidence.key_lines import NAME_RULE, PRIVATE_PREFIX, KeyLine, KeyType, is_name
from tallystick.evidence.notes import Note, Signature, is_signature
from tallystick.model.times import LATEST


class Cosignature(NamedTuple):
    """A verified cosignature: its line in the note, and when the witness signed."""

    line: Signature
    time: int  # Unix milliseconds. The line itself has whole seconds.


@dataclass(frozen=True)
class WitnessKey:
    """A witness's name and Ed25519 public key, written as `NAME+KEYID+BASE64`."""

    name: str
    public_bytes: bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse a public key of either type.

        Many witnesses publish theirs with the type of a plain Ed25519 key, as a log does. They still cosign under the
        id that the witness's type gives, so that is the form which `key_id` and `str` have.
        """
        if PRIVATE_PREFIX in require_text("the witness's key", text):
            raise InputError("that is a private key; `tallystick witness key` prints the public one")
        line = KeyLine.parse(text, KeyType.WITNESS, "witness's key", also=KeyType.LOG)
        line.check_id(line.material)
        return cls(line.name, line.material)

    @property
    def key_id(self) -> bytes:
        return KeyType.WITNESS.digest(self.name, self.public_bytes)[:4]

    @property
    def label(self) -> str:
        """`NAME+KEYID`, which identifies the witness in messages and metrics."""
        return f"{self.name}+{self.key_id.hex()}"

    def __str__(self) -> str:
        return KeyLine(KeyType.WITNESS, self.name, self.key_id, self.public_bytes).format()

    def check_independent(self, history: KeyHistory) -> None:
        """Raise InputError if this is one of the log's own keys, which is an easy mix-up and would prove nothing."""
        if any(key.public_bytes == self.public_bytes for key in history.keys):
            raise InputError("that is the log's own key, where a witness's is needed; get that from the witness")

    def cosignature_on(self, note: Note) -> Cosignature | None:
        """Return this witness's verified cosignature on the note, or None if no signature line names this key.

        Every line that names the key must verify, or VerificationError is raised. The first such line is returned.
        """
        found = []
        for line in note.lines_of(self.name, self.key_id):
            seconds = int.from_bytes(line.payload[:8])
            if not is_signature(line.payload[8:], _message(note, seconds), self.public_bytes):
                raise VerificationError(f"the cosignature of {quoted(self.name)} does not match its checkpoint")
            if not 0 < seconds * 1000 <= LATEST:
                raise VerificationError(f"the cosignature of {quoted(self.name)} has no possible time")
            found.append(Cosignature(line, seconds * 1000))
        return found[0] if found else None


class Cosigner:
    """A witness's private key, which makes cosignatures."""

    def __init__(self, name: str, seed: bytes) -> None:
        if not is_name(name):
            raise InputError(f"a witness's name is {NAME_RULE}, such as auditor.example.com/w1")
        self._key = SigningKey(seed)
        self.public = WitnessKey(name, bytes(self._key.verify_key))

    @classmethod
    def generate(cls, name: str) -> Self:
        return cls(name, os.urandom(32))

    @classmethod
    def parse(cls, text: str) -> Self:
        line = KeyLine.parse(text.removeprefix(PRIVATE_PREFIX), KeyType.WITNESS, "witness's key")
        cosigner = cls(line.name, line.material)
        line.check_id(cosigner.public.public_bytes)
        return cosigner

    def secret_line(self) -> str:
        """Return the private key as the one line that `parse` reads."""
        line = KeyLine(KeyType.WITNESS, self.public.name, self.public.key_id, bytes(self._key))
        return PRIVATE_PREFIX + line.format()

    def cosign(self, note: Note, time: int) -> Signature:
        """Return the signature line that cosigns the note at `time` (Unix milliseconds). The note is not checked."""
        seconds = time // 1000
        signature = self._key.sign(_message(note, seconds).encode()).signature
        return Signature(self.public.name, self.public.key_id, seconds.to_bytes(8) + signature)


def parse_witness_keys(keys: Iterable[str]) -> list[WitnessKey]:
    """Parse the witnesses' public keys, keeping their order and dropping duplicates."""
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise InputError("witnesses must be a list of keys")
    return list(dict.fromkeys(map(WitnessKey.parse, keys)))


def _message(note: Note, seconds: int) -> str:
    """Return the text that a cosignature signs."""
    return f"cosignature/v1\ntime {seconds}\n{note.text}"
